"""Compile every .cu file in a folder as CubeCL does, which needs no GPU, and report its registers.

NVRTC makes PTX of it, and `ptxas` stands in for the driver.
"""

import ctypes
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

NVIDIA = Path(sysconfig.get_paths()["purelib"]) / "nvidia"
ARCHITECTURES = ["sm_80", "sm_90a"]


def compile_to_ptx(nvrtc: ctypes.CDLL, source: Path, architecture: str) -> bytes:
    """Return the PTX, or exit with the compiler's log."""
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
    nvrtc.nvrtcGetPTXSize(program, ctypes.byref(size))
    ptx = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetPTX(program, ptx)
    return ptx.value


def report(ptx: Path, architecture: str) -> str:
    """Return what `ptxas -v` says of the kernels, or exit if one spills registers."""
    command = [str(NVIDIA / "cuda_nvcc" / "bin" / "ptxas"), "-v", f"--gpu-name={architecture}"]
    command += [str(ptx), "--output-file", str(ptx.with_suffix(".cubin"))]
    log = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    registers = re.findall(r"Used (\d+) registers", log)
    spills = re.findall(r"(\d+) bytes spill stores", log)
    # C7515 says that `wgmma` instructions no longer overlap.
    if not registers or set(spills) != {"0"} or "C7515" in log:
        sys.exit(f"{ptx.stem} does not assemble for {architecture}, or it would be slow:\n{log}")
    return f"{', '.join(registers)} registers, no spills"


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
            ptx = source.with_suffix(".ptx")
            ptx.write_bytes(compile_to_ptx(nvrtc, source, architecture))
            print(f"{source.stem} for {architecture}: {report(ptx, architecture)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
