//! A model's logits where they lie: in a NumPy array's memory, or on PyTorch's device.

use std::slice;

use burn::tensor::{AllocationProperty, Bytes, DType, Device, Tensor, TensorData};
use burn_static::{
    ModelError,
    bindings::{AnyLogits, ForeignLogits, Gathered},
};
use numpy::{
    PyArray1, PyArray2, PyArrayDescrMethods, PyUntypedArray, PyUntypedArrayMethods,
    npyffi::_PyArray_GET_ITEM_DATA,
};
use pyo3::{exceptions::PyException, intern, prelude::*};

/// The result of a model as an array of f32, if it is one or a tensor whose `numpy` gives one.
///
/// A step empties the caches, so that Python code between two steps is slow. This spares most
/// models that of `_logits.py`.
pub fn as_plain_array<'py>(logits: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyAny>>> {
    let array = if logits.is_exact_instance_of::<PyUntypedArray>() {
        logits.clone()
    } else {
        match logits.call_method0(intern!(logits.py(), "numpy")) {
            Err(error) if error.is_instance_of::<PyException>(logits.py()) => return Ok(None),
            array => array?,
        }
    };
    Ok(array.is_instance_of::<PyArray2<f32>>().then_some(array))
}

/// Takes such an array, or what `_logits.py` makes of another result: an array or a `DeviceLogits`.
pub fn read(logits: Bound<'_, PyAny>, device: &Device) -> Result<AnyLogits, ModelError> {
    let Ok(array) = logits.cast::<PyUntypedArray>() else {
        let dims = logits.getattr("shape")?.extract()?;
        return Ok(AnyLogits::Foreign(Box::new(OnDevice { logits: logits.unbind(), dims })));
    };
    let &[rows @ (1..), columns @ (1..)] = array.shape() else {
        return Err(format!("logits must be [rows, vocab], got {:?}", array.shape()).into());
    };
    let dtype = match (array.dtype().kind(), array.dtype().itemsize()) {
        (b'f', 2) => DType::F16,
        (b'f', 4) => DType::F32,
        (b'f', 8) => DType::F64,
        // NumPy has no bf16, so the Python side sends its bits.
        (b'i', 2) => DType::BF16,
        _ => return Err(format!("logits must be floats, got {}", array.dtype()).into()),
    };
    let (array, row_stride) = match row_stride(array) {
        Some(stride) => (array.clone(), stride),
        None => (array.call_method0("copy")?.cast_into().map_err(PyErr::from)?, columns),
    };

    let span = (rows - 1) * row_stride + columns;
    let memory = Memory { start: start(&array), len: span * dtype.size(), _array: array.unbind() };
    let bytes = Bytes::from_shared(bytes::Bytes::from_owner(memory), AllocationProperty::Native);
    let on = (device, dtype);
    if row_stride == columns {
        let data = TensorData::from_bytes(bytes, [rows, columns], dtype);
        return Ok(AnyLogits::Burn(Tensor::from_data(data, on)));
    }
    let flat = Tensor::<1>::from_data(TensorData::from_bytes(bytes, [span], dtype), on);
    Ok(AnyLogits::Burn(match row_stride {
        0 => flat.unsqueeze::<2>().expand([rows, columns]),
        _ => flat.unfold(0, columns, row_stride),
    }))
}

/// The elements from one row of a matrix to the next, if each row is aligned and in one piece.
fn row_stride(array: &Bound<'_, PyUntypedArray>) -> Option<usize> {
    let (size, strides) = (array.dtype().itemsize(), array.strides());
    let between_rows = usize::try_from(strides[0]).ok()?;
    let is_aligned = (start(array) as usize).is_multiple_of(size) && between_rows % size == 0;
    (is_aligned && strides[1] == size as isize).then_some(between_rows / size)
}

fn start(array: &Bound<'_, PyUntypedArray>) -> *const u8 {
    // SAFETY: the pointer is that of a live array object, and the GIL is held.
    unsafe { (*_PyArray_GET_ITEM_DATA(array.as_array_ptr())).data.cast_const().cast() }
}

/// An array's bytes, from its first element to its last.
struct Memory {
    start: *const u8,
    len: usize,
    /// NumPy neither frees nor resizes an array while this refers to it.
    _array: Py<PyUntypedArray>,
}

// SAFETY: the bytes belong to no thread, and `Py` may be dropped on any.
unsafe impl Send for Memory {}

impl AsRef<[u8]> for Memory {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: an array's elements lie in one allocation, which `_array` keeps. The step that
        // reads them ends before the model is called again, and no other thread may write them.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

struct OnDevice {
    logits: Py<PyAny>,
    dims: [usize; 2],
}

impl ForeignLogits for OnDevice {
    fn dims(&self) -> [usize; 2] {
        self.dims
    }

    fn gather(
        &self,
        rows: Vec<i64>,
        columns: Vec<i64>,
        whole_rows: bool,
    ) -> Result<Gathered, ModelError> {
        let cells = rows.len();
        let mut logits = Python::attach(|py| -> PyResult<Vec<f32>> {
            let (rows, columns) = (PyArray1::from_vec(py, rows), PyArray1::from_vec(py, columns));
            let numbers =
                self.logits.bind(py).call_method1("gather", (rows, columns, whole_rows))?;
            Ok(numbers.extract::<numpy::PyReadonlyArray1<'_, f32>>()?.as_slice()?.to_vec())
        })?;
        let mut maxima = logits.split_off(cells);
        let log_sums = maxima.split_off(maxima.len() / 2);
        Ok(Gathered { logits, maxima, log_sums })
    }
}
