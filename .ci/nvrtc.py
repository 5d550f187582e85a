"""Compile every .cu file in a folder with NVRTC, which needs no GPU."""

import ctypes
import sys
import sysconfig
from pathlib import Path

NVIDIA = Path(sysconfig.get_paths()["purelib"]) / "nvidia"
ARCHITECTURES = ["sm_80", "sm_90"]


def compile_to_cubin(nvrtc: ctypes.CDLL, source: Path, architecture: str) -> int:
    """Return the size of the machine code, or exit with the compiler's log."""
    program = ctypes.c_void_p()
    nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source.read_bytes(), source.name.encode(), 0, None, None
    )
    options = [f"--gpu-architecture={architecture}"]
    options += [f"--include-path={folder}" for folder in NVIDIA.glob("*/include")]
    argv = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    size = ctypes.c_size_t()
    if nvrtc.nvrtcCompileProgram(program, len(options), argv) != 0:
        nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        log = ctypes.create_string_buffer(size.value)
        nvrtc.nvrtcGetProgramLog(program, log)
        sys.exit(f"{source.name} does not compile for {architecture}:\n{log.value.decode()}")
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    return size.value


def main(folder: Path) -> None:
    libraries = NVIDIA / "cuda_nvrtc" / "lib"
    for builtins in libraries.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(builtins), mode=ctypes.RTLD_GLOBAL)
    nvrtc = ctypes.CDLL(str(libraries / "libnvrtc.so.12"))
    sources = sorted(folder.glob("*.cu"))
    if not sources:
        sys.exit(f"{folder} holds no .cu file")
    for source in sources:
        for architecture in ARCHITECTURES:
            size = compile_to_cubin(nvrtc, source, architecture)
            print(f"{source.name} for {architecture}: {size} bytes")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
