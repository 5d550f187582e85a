//! An index that is ready to search, and what can be asked of it.

use std::{collections::BTreeMap, path::PathBuf};

use burn::tensor::Device;
use burn_static::{Backend, DeviceIndex, PackedMask, catalog::Items, device::TokenMap};
use numpy::PyReadonlyArray1;
use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyBytes};

use crate::{
    errors::{CatalogError, Error, IndexFileError, OrRaise, QueryError},
    options::parse,
    rules::{Boosts, Filter},
    threads,
};

#[pyclass(frozen, module = "burn_static._native")]
pub struct Index {
    /// Boxed, since Burn's device is aligned more strictly than a Python object is.
    pub on: Box<DeviceIndex>,
}

/// The package computes on the CPU.
pub fn device() -> PyResult<Device> {
    Backend::Flex.device().or_raise::<Error>()
}

impl Index {
    pub fn new(index: &burn_static::Index) -> PyResult<Self> {
        Ok(Self { on: Box::new(index.to_device(&device()?).or_raise::<CatalogError>()?) })
    }

    pub fn host(&self) -> &burn_static::Index {
        self.on.index()
    }

    fn select(
        &self,
        py: Python<'_>,
        mask: impl FnOnce(&Items) -> PyResult<PackedMask> + Send + 'static,
    ) -> PyResult<Filter> {
        let on = self.on.clone();
        threads::run(py, move |_| {
            Ok(Filter(on.filter(&mask(on.index().items())?).or_raise::<QueryError>()?))
        })
    }
}

#[pymethods]
impl Index {
    /// Into memory, so that nothing that happens to the file can crash the interpreter.
    #[staticmethod]
    fn open(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        threads::run(py, |_| {
            Self::new(&burn_static::Index::open(path).or_raise::<IndexFileError>()?)
        })
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, bytes: PyBackedBytes) -> PyResult<Self> {
        threads::run(py, move |_| {
            Self::new(&burn_static::Index::from_bytes(&bytes).or_raise::<IndexFileError>()?)
        })
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let index = self.host().clone();
        Ok(PyBytes::new(py, &threads::run(py, move |_| Ok(index.to_bytes()))?))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        let index = self.host().clone();
        threads::run(py, move |_| index.save(path).or_raise::<IndexFileError>())
    }

    fn update(&self, py: Python<'_>, add: Option<&Self>, remove: Vec<String>) -> PyResult<Self> {
        let (old, add) = (self.host().clone(), add.map(|add| add.host().clone()));
        threads::run(py, move |_| {
            let remove = old.items().mask_of(remove).or_raise::<CatalogError>()?;
            Self::new(&old.update(add.as_ref(), Some(&remove)).or_raise::<CatalogError>()?)
        })
    }

    /// `map` is the JSON of a [`TokenMap`].
    fn with_token_map(&self, py: Python<'_>, map: &str) -> PyResult<Self> {
        let (on, map) = (self.on.clone(), parse::<TokenMap>(map).or_raise::<CatalogError>()?);
        threads::run(py, move |_| {
            Ok(Self { on: Box::new(on.with_token_map(&map).or_raise::<CatalogError>()?) })
        })
    }

    /// As JSON.
    fn stats(&self, py: Python<'_>) -> PyResult<String> {
        let index = self.host().clone();
        threads::run(py, move |_| serde_json::to_string(&index.stats()).or_raise::<Error>())
    }

    fn __len__(&self) -> usize {
        self.host().items().len()
    }

    fn find(&self, py: Python<'_>, name: &str) -> PyResult<Option<u32>> {
        threads::prepare_caller()?;
        Ok(py.detach(|| self.host().items().find(name)))
    }

    fn name(&self, item: u32) -> String {
        self.host().items().name(item).unwrap_or_default().into()
    }

    fn codes(&self, item: u32) -> Vec<u32> {
        self.host().id(item).unwrap_or_default()
    }

    fn attributes(&self, item: u32) -> PyResult<String> {
        attributes_json(self.host().items(), [item])
    }

    fn has_attribute(&self, name: &str) -> bool {
        let items = self.host().items();
        (0..items.len() as u32).any(|item| items.attribute(item, name).is_some())
    }

    fn filter_by_condition(&self, py: Python<'_>, condition: String) -> PyResult<Filter> {
        self.select(py, move |items| items.matching(&condition).or_raise::<QueryError>())
    }

    fn filter_by_names(&self, py: Python<'_>, names: Vec<String>) -> PyResult<Filter> {
        self.select(py, |items| items.mask_of(names).or_raise::<QueryError>())
    }

    /// One byte for each item, since NumPy does not promise that a boolean is 0 or 1.
    fn filter_by_mask(&self, py: Python<'_>, mask: PyReadonlyArray1<'_, u8>) -> PyResult<Filter> {
        let mask: PackedMask = mask.as_slice()?.iter().map(|&byte| byte != 0).collect();
        self.select(py, |_| Ok(mask))
    }

    fn boosts(
        &self,
        py: Python<'_>,
        amounts: PyReadonlyArray1<'_, f32>,
        filter: Option<&Filter>,
    ) -> PyResult<Boosts> {
        let (on, amounts) = (self.on.clone(), amounts.as_slice()?.to_vec());
        let filter = filter.map(|filter| filter.0.clone());
        threads::run(py, move |_| {
            Ok(Boosts(on.boosts(amounts, filter.as_ref()).or_raise::<QueryError>()?))
        })
    }
}

/// A list with the attributes of each of `numbers`, in the JSON of `retrieve`.
pub fn attributes_json(items: &Items, numbers: impl IntoIterator<Item = u32>) -> PyResult<String> {
    let each = numbers.into_iter().map(|item| BTreeMap::from_iter(items.attributes(item)));
    serde_json::to_string(&Vec::from_iter(each)).or_raise::<Error>()
}
