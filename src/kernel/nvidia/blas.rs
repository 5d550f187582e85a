//! A linear layer by cuBLASLt. It sums in f32, and never rounds an f32 to TF32.

use std::{collections::BTreeMap, ptr, sync::Mutex};

use burn::tensor::DType;
use cudarc::cublaslt::{
    result::{self as lt, CublasError},
    sys::{
        self, cublasLtMatmulDescAttributes_t as Attribute,
        cublasLtMatmulPreferenceAttributes_t as Preference, cudaDataType,
    },
};

use super::card::{Card, failed};
use crate::{
    Error,
    kernel::cube::{Buffer, Stream},
    lock::lock,
};

/// What NVIDIA recommends for Hopper.
const WORKSPACE_BYTES: usize = 32 << 20;
/// No kernel gains from an address that is aligned to more.
const BEST_ALIGNMENT: u64 = 256;
/// `CUBLAS_OP_T`, which cudarc has only among cuBLAS's own types.
const TRANSPOSED: u32 = 1;

/// A matrix or a vector that starts at the element `first` of a buffer.
#[derive(Clone, Copy)]
pub(crate) struct Operand<'a> {
    pub buffer: &'a Buffer,
    pub first: usize,
    /// From one stored row to the next.
    pub stride: usize,
    /// Whether the stored rows are the matrix's columns. The output's never are.
    pub is_transposed: bool,
}

impl<'a> Operand<'a> {
    pub fn rows(buffer: &'a Buffer, first: usize, stride: usize) -> Self {
        Self { buffer, first, stride, is_transposed: false }
    }
}

/// `output` [rows, outputs] = `input` [rows, inputs] times the transpose of `weights` [outputs, inputs].
pub(crate) struct Matmul<'a> {
    pub rows: usize,
    pub inputs: usize,
    pub outputs: usize,
    pub input: Operand<'a>,
    pub weights: Operand<'a>,
    /// In the type of the output.
    pub bias: Option<Operand<'a>>,
    pub output: Operand<'a>,
    /// Whether the result is added to what the output holds.
    pub accumulates: bool,
}

pub(crate) struct Blas {
    /// The card's `cublasLtHandle_t`.
    handle: usize,
    workspace: Buffer,
}

impl Blas {
    pub fn is_installed() -> bool {
        // SAFETY: this loads NVIDIA's library by its usual names.
        unsafe { sys::is_culib_present() }
    }

    pub fn new(card: &Card, stream: &Stream) -> Result<Self, Error> {
        // They are never destroyed, since that waits for the whole card, and would ruin a capture.
        static HANDLES: Mutex<BTreeMap<usize, usize>> = Mutex::new(BTreeMap::new());
        let mut handles = lock(&HANDLES);
        let handle = match handles.get(&card.ordinal) {
            Some(&handle) => handle,
            None => lt::create_handle().map_err(failed("cuBLASLt"))? as usize,
        };
        handles.insert(card.ordinal, handle);
        let workspace = stream.allocate("cuBLASLt's workspace", WORKSPACE_BYTES, DType::U8)?;
        Ok(Self { handle, workspace })
    }

    pub fn multiply(&self, card: &Card, matmul: &Matmul) -> Result<(), Error> {
        let address = |Operand { buffer, first, .. }| {
            card.address(buffer).map(|start| start + (first * buffer.dtype.size()) as u64)
        };
        let addresses = Addresses {
            input: address(matmul.input)?,
            weights: address(matmul.weights)?,
            bias: matmul.bias.map(address).transpose()?,
            output: address(matmul.output)?,
            workspace: card.address(&self.workspace)?,
        };
        // SAFETY: the engine has sized the buffers for the matmul, and keeps them while it may run.
        unsafe { self.launch(card, matmul, addresses) }.map_err(failed("cuBLASLt"))
    }

    /// cuBLASLt's matrices are in columns, so it computes the transpose: the weights times the input.
    unsafe fn launch(
        &self,
        card: &Card,
        matmul: &Matmul,
        at: Addresses,
    ) -> Result<(), CublasError> {
        let &Matmul { rows, inputs, outputs, .. } = matmul;
        let layout = |Operand { buffer, stride, is_transposed, .. },
                      height: usize,
                      width: usize| {
            let (height, width) = if is_transposed { (width, height) } else { (height, width) };
            let is_half = buffer.dtype == DType::BF16;
            let float = if is_half { cudaDataType::CUDA_R_16BF } else { cudaDataType::CUDA_R_32F };
            lt::create_matrix_layout(float, height as u64, width as u64, stride as i64)
                .map(|layout| Owned(layout, lt::destroy_matrix_layout))
        };
        let weights = layout(matmul.weights, inputs, outputs)?;
        let input = layout(matmul.input, inputs, rows)?;
        let output = layout(matmul.output, outputs, rows)?;
        let in_f32 = sys::cublasComputeType_t::CUBLAS_COMPUTE_32F;
        let product = lt::create_matmul_desc(in_f32, cudaDataType::CUDA_R_32F)?;
        let product = Owned(product, lt::destroy_matmul_desc);
        let wishes = Owned(lt::create_matmul_pref()?, lt::destroy_matmul_pref);

        // SAFETY: each attribute gets the type that the library's header gives it.
        unsafe {
            let set = |attribute, value: &[u8]| {
                lt::set_matmul_desc_attribute(
                    product.0,
                    attribute,
                    value.as_ptr().cast(),
                    value.len(),
                )
            };
            if !matmul.weights.is_transposed {
                set(Attribute::CUBLASLT_MATMUL_DESC_TRANSA, &TRANSPOSED.to_ne_bytes())?;
            }
            if matmul.input.is_transposed {
                set(Attribute::CUBLASLT_MATMUL_DESC_TRANSB, &TRANSPOSED.to_ne_bytes())?;
            }
            if let Some(bias) = at.bias {
                let epilogue = sys::cublasLtEpilogue_t::CUBLASLT_EPILOGUE_BIAS as u32;
                set(Attribute::CUBLASLT_MATMUL_DESC_EPILOGUE, &epilogue.to_ne_bytes())?;
                set(Attribute::CUBLASLT_MATMUL_DESC_BIAS_POINTER, &bias.to_ne_bytes())?;
            }

            let wish = |attribute, value: &[u8]| {
                lt::set_matmul_pref_attribute(
                    wishes.0,
                    attribute,
                    value.as_ptr().cast(),
                    value.len(),
                )
            };
            let room = WORKSPACE_BYTES as u64;
            wish(Preference::CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, &room.to_ne_bytes())?;
            // Otherwise the parts of a split sum might be rounded to bf16.
            let sums =
                sys::cublasLtReductionScheme_t::CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE as u32;
            wish(Preference::CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK, &sums.to_ne_bytes())?;
            for (attribute, address) in [
                (Preference::CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES, at.weights),
                (Preference::CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_B_BYTES, at.input),
                (Preference::CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_C_BYTES, at.output),
                (Preference::CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_D_BYTES, at.output),
            ] {
                let alignment = 1u32 << (address | BEST_ALIGNMENT).trailing_zeros();
                wish(attribute, &alignment.to_ne_bytes())?;
            }
        }

        let handle = self.handle as sys::cublasLtHandle_t;
        let (alpha, beta) = (1f32, f32::from(matmul.accumulates));
        // SAFETY: the descriptions are alive, and the caller answers for the addresses.
        unsafe {
            let best = lt::get_matmul_algo_heuristic(
                handle, product.0, weights.0, input.0, output.0, output.0, wishes.0,
            )?;
            lt::matmul(
                handle,
                product.0,
                ptr::from_ref(&alpha).cast(),
                ptr::from_ref(&beta).cast(),
                at.weights as _,
                weights.0,
                at.input as _,
                input.0,
                at.output as _,
                output.0,
                at.output as _,
                output.0,
                &best.algo,
                at.workspace as _,
                WORKSPACE_BYTES,
                card.raw_stream().cast(),
            )
        }
    }
}

struct Addresses {
    input: u64,
    weights: u64,
    bias: Option<u64>,
    output: u64,
    workspace: u64,
}

/// One of the library's descriptions, and the function that frees it.
struct Owned<T: Copy>(T, unsafe fn(T) -> Result<(), CublasError>);

impl<T: Copy> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: nothing else frees it, and a launch does not keep it.
        _ = unsafe { self.1(self.0) };
    }
}
