//! A matrix of numbers, alone in its file or among other arrays.

mod encoding;
mod npy;
#[cfg(feature = "pytorch")]
mod pytorch;

use std::io::Read;

use bytes::Bytes;
use safetensors::{Dtype, SafeTensors};

use super::{
    ColumnRole, Format, Header, ReadError, Readings, Result, Source, Table, Usual, excerpt,
    options::quoted, plainest, zipped,
};
use encoding::{Element, Encoding};

/// `[rows, columns]`, row by row.
pub(crate) struct Matrix<T> {
    pub(crate) columns: usize,
    pub(crate) values: Vec<T>,
}

impl<T: Copy> Matrix<T> {
    pub(crate) fn rows(&self) -> usize {
        self.values.len() / self.columns
    }

    #[cfg(feature = "train")]
    pub(crate) fn row(&self, row: usize) -> &[T] {
        &self.values[row * self.columns..][..self.columns]
    }

    pub(crate) fn transposed(self) -> Self {
        let (rows, columns) = (self.rows(), self.columns);
        let value = |at: usize| self.values[at % rows * columns + at / rows];
        Self { columns: rows, values: (0..self.values.len()).map(value).collect() }
    }
}

/// The matrix that a caller asks for.
pub(crate) struct Wanted<'a, T> {
    /// What each value must be, for the error where `convert` refuses one.
    pub(crate) expected: &'a str,
    pub(crate) convert: fn(f64) -> Option<T>,
    pub(crate) role: ColumnRole,
    /// The flag that chooses it among several, and the names that it usually has.
    pub(crate) flag: &'a str,
    pub(crate) usual: Usual,
}

/// What the user has said of a file's arrays.
pub(crate) struct Chosen<'a> {
    pub(crate) matrix: Option<&'a str>,
    /// The list of the rows' names beside it.
    pub(crate) names: Option<&'a str>,
    /// What that list is usually called. `None` leaves the rows their numbers.
    pub(crate) usual_names: Option<[Usual; 2]>,
    pub(crate) is_transposed: bool,
}

pub(crate) struct NamedMatrix<T> {
    pub(crate) matrix: Matrix<T>,
    /// The name of each row.
    pub(crate) names: Option<Vec<String>>,
    pub(crate) table: Table,
}

/// One of a file's arrays, whose values are not yet read.
struct Entry {
    name: String,
    /// Empty if the array is of a kind that cannot be read.
    shape: Vec<u64>,
    open: Box<dyn Fn() -> Result<(Encoding, Bytes)>>,
}

/// Reads an array with two dimensions, or with one as a single column.
pub(crate) fn read<T: Copy>(
    mut source: Source,
    format: Format,
    wanted: &Wanted<T>,
    chosen: Chosen,
) -> Result<NamedMatrix<T>> {
    let mut table = Table::new(format, Header::default());
    table.report.file = source.name().into();
    let oriented =
        |matrix: Matrix<T>| if chosen.is_transposed { matrix.transposed() } else { matrix };
    let entries = match format {
        Format::Npz => npz_entries(source.into_bytes()?)?,
        Format::Safetensors => safetensors_entries(source.into_bytes()?)?,
        #[cfg(feature = "pytorch")]
        Format::Pytorch => pytorch::entries(source.into_bytes()?)?,
        #[cfg(not(feature = "pytorch"))]
        Format::Pytorch => return Err(ReadError::needs_feature("a PyTorch file", "pytorch")),
        _ if chosen.matrix.or(chosen.names).is_some() => {
            return Err(ReadError::columns("a NumPy array has no columns to choose"));
        }
        _ => {
            let encoding = npy::read_header(&mut source)?;
            let matrix = oriented(encoding.numbers(&mut source, wanted)?);
            table.report.add(Header::VALUE, wanted.role);
            return Ok(NamedMatrix { matrix, names: None, table });
        }
    };

    let entry = choose_matrix(&entries, wanted, chosen.matrix)?;
    let (encoding, bytes) = (entry.open)()?;
    let matrix = oriented(encoding.numbers(&mut &bytes[..], wanted)?);
    let is_list =
        |other: &&Entry| other.name != entry.name && other.shape == [matrix.rows() as u64];
    let lists: Vec<_> = entries.iter().filter(is_list).collect();
    let named = match (chosen.names, chosen.usual_names) {
        (Some(name), _) => Some(*lists.iter().find(|list| list.name == name).ok_or_else(|| {
            ReadError::columns(format!("no array {} has a name for each row", excerpt(name)))
        })?),
        (None, None) => None,
        (None, Some(usual)) => {
            let named = plainest(usual.map(|usual| by_usual_name(&lists, usual)));
            let is_unclear = named.is_empty();
            let names = readings("the names", "--name-column", plainest([named, lists]));
            names.or(is_unclear, None, "the rows' numbers", "--numbered").settle()?
        }
    };
    let names = match named.map(|list| (list.open)()).transpose()? {
        Some((encoding, bytes)) => Some(encoding.texts(&bytes)?),
        None => None,
    };
    for other in &entries {
        let role = match () {
            () if other.name == entry.name => wanted.role,
            () if named.is_some_and(|list| list.name == other.name) => ColumnRole::Name,
            () => ColumnRole::Unread,
        };
        table.report.add(&other.name, role);
    }
    Ok(NamedMatrix { matrix, names, table })
}

fn choose_matrix<'a, T>(
    entries: &'a [Entry],
    wanted: &Wanted<T>,
    chosen: Option<&str>,
) -> Result<&'a Entry> {
    let matrices: Vec<_> = entries.iter().filter(|entry| entry.shape.len() == 2).collect();
    let fitting = match (chosen, entries) {
        (Some(name), _) => entries.iter().filter(|entry| entry.name == name).collect(),
        (None, [only]) => vec![only],
        _ => plainest([by_usual_name(&matrices, wanted.usual), matrices]),
    };
    readings("the matrix", wanted.flag, fitting).settle()?.ok_or_else(|| {
        let names: Vec<_> = entries.iter().take(20).map(|entry| excerpt(&entry.name)).collect();
        ReadError::columns(format!(
            "found no such matrix among [{}]: stack lists into one",
            names.join(", ")
        ))
    })
}

fn readings<'a>(role: &str, flag: &str, entries: Vec<&'a Entry>) -> Readings<Option<&'a Entry>> {
    entries.into_iter().fold(Readings::of(role), |readings, entry| {
        readings.or(
            true,
            Some(entry),
            excerpt(&entry.name),
            &format!("{flag} {}", quoted(&entry.name)),
        )
    })
}

/// An array's name is often the plural of a column's.
fn by_usual_name<'a>(entries: &[&'a Entry], usual: Usual) -> Vec<&'a Entry> {
    let is_usual =
        |name: &str| usual.has(name) || name.strip_suffix('s').is_some_and(|one| usual.has(one));
    entries.iter().copied().filter(|entry| is_usual(&entry.name)).collect()
}

fn npz_entries(bytes: Bytes) -> Result<Vec<Entry>> {
    let mut archive = zipped::open(bytes)?;
    let mut entries = Vec::new();
    for file in zipped::names(&archive) {
        let Some(name) = file.strip_suffix(".npy").map(String::from) else { continue };
        let header = npy::read_header(&mut archive.by_name(&file).map_err(zipped::damaged)?);
        let archive = archive.clone();
        let open = move || {
            let (mut archive, mut bytes) = (archive.clone(), Vec::new());
            let mut entry = archive.by_name(&file).map_err(zipped::damaged)?;
            let encoding = npy::read_header(&mut entry)?;
            entry.read_to_end(&mut bytes)?;
            Ok((encoding, bytes.into()))
        };
        let shape = header.map(|encoding| encoding.shape).unwrap_or_default();
        entries.push(Entry { name, shape, open: Box::new(open) });
    }
    Ok(entries)
}

fn safetensors_entries(bytes: Bytes) -> Result<Vec<Entry>> {
    let file = SafeTensors::deserialize(&bytes)
        .map_err(|error| ReadError::syntax(format!("not readable as safetensors: {error}")))?;
    let mut entries = Vec::new();
    for (name, tensor) in file.tensors() {
        let (dtype, data) = (tensor.dtype(), bytes.slice_ref(tensor.data()));
        let element = match dtype {
            Dtype::F16 | Dtype::F32 | Dtype::F64 => Ok(Element::Float(dtype.bitsize() / 8)),
            Dtype::BF16 => Ok(Element::BrainFloat),
            other => Err(format!("expected F16, BF16, F32 or F64, got {other}")),
        };
        entries.push(Entry::tensor(name, tensor.shape(), move || {
            Ok((element.clone().map_err(ReadError::syntax)?, data.clone()))
        }));
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

impl Entry {
    /// A tensor, whose bytes are little-endian and row by row.
    fn tensor(
        name: String,
        shape: &[usize],
        read: impl Fn() -> Result<(Element, Bytes)> + 'static,
    ) -> Self {
        let shape: Vec<_> = shape.iter().map(|&size| size as u64).collect();
        let own_shape = shape.clone();
        let open = move || {
            let ((element, bytes), shape) = (read()?, own_shape.clone());
            let encoding =
                Encoding { shape, element, is_big_endian: false, is_column_major: false };
            Ok((encoding, bytes))
        };
        Self { name, shape, open: Box::new(open) }
    }
}
