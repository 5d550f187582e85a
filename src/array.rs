//! An immutable array that may live on the heap or in a mapped file.

use std::{fmt, marker::PhantomData, ops::Deref};

use bytemuck::Pod;
use bytes::Bytes;

/// Shared numbers. Cloning one, or handing it to a CPU backend, copies nothing.
#[derive(Clone)]
pub(crate) struct Array<T> {
    bytes: Bytes,
    element: PhantomData<T>,
}

impl<T: Pod + Send> Array<T> {
    /// Views `bytes` as numbers, with a copy only if they are misaligned. `None` if they do not
    /// hold a whole number of elements.
    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        if !bytes.len().is_multiple_of(size_of::<T>()) {
            return None;
        }
        Some(match bytemuck::try_cast_slice::<u8, T>(&bytes) {
            Ok(_) => Self { bytes, element: PhantomData },
            Err(_) => bytemuck::pod_collect_to_vec(&bytes).into(),
        })
    }

    /// The same memory as 32-bit words.
    pub(crate) fn words(&self) -> Array<u32> {
        Array::from_bytes(self.bytes.clone()).expect("only arrays of whole words are cast")
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

impl<T: Pod + Send> From<Vec<T>> for Array<T> {
    fn from(values: Vec<T>) -> Self {
        struct Owner<T>(Vec<T>);
        impl<T: Pod> AsRef<[u8]> for Owner<T> {
            fn as_ref(&self) -> &[u8] {
                bytemuck::cast_slice(&self.0)
            }
        }
        Self { bytes: Bytes::from_owner(Owner(values)), element: PhantomData }
    }
}

impl<T: Pod + Send> Default for Array<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T: Pod> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // Empty `Bytes` may point anywhere, aligned or not.
        if self.bytes.is_empty() { &[] } else { bytemuck::cast_slice(&self.bytes) }
    }
}

impl<T> PartialEq for Array<T> {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl<T: Pod> fmt::Debug for Array<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}; {}]", std::any::type_name::<T>(), self.len())
    }
}
