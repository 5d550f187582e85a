//! A tensor in a file, whose values have not been read.

use std::{
    collections::BTreeMap,
    fmt::Display,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
};

use bytemuck::Pod;
use half::{bf16, f16};

use crate::{Error, ErrorKind, pages};

/// The values that are read and converted at a time.
const CHUNK: usize = 1 << 16;

pub(super) type Tensors = BTreeMap<String, Stored>;

#[derive(Clone)]
pub(super) struct Stored {
    pub path: PathBuf,
    /// As the file spells it.
    pub name: String,
    pub shape: Vec<usize>,
    /// The type of the values, such as `BF16`.
    pub dtype: String,
    pub place: Place,
}

#[derive(Clone)]
pub(super) enum Place {
    /// Where the values start in a safetensors file.
    Offset(u64),
    Pytorch(pytorch_reader::Tensor),
}

impl Stored {
    /// The values in f32, if the tensor has this `shape`.
    pub fn read(&self, shape: &[usize]) -> Result<Vec<f32>, Error> {
        if self.shape != shape {
            return Err(self.misshapen(shape));
        }
        let values = match self.dtype.as_str() {
            "F32" => self.read_floats(|value: f32| value),
            "F16" => self.read_floats(f16::to_f32),
            "BF16" => self.read_floats(bf16::to_f32),
            "F64" => self.read_floats(|value: f64| value as f32),
            other => {
                let (path, name) = (self.path.clone(), self.name.clone());
                let message = format!(
                    "{}: tensor {name} has type {other}, expected F32, F16, BF16 or F64",
                    path.display()
                );
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
        };
        values.map_err(|cause| match (cause.kind(), &self.place) {
            // The reader names the tensor.
            (io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof, Place::Pytorch(_)) => {
                Error::malformed(&self.path, cause)
            }
            _ => Error::reading(&self.path)(cause),
        })
    }

    fn read_floats<E: Pod>(&self, to_f32: impl Fn(E) -> f32) -> io::Result<Vec<f32>> {
        let mut bytes: Box<dyn Read> = match &self.place {
            Place::Offset(offset) => {
                let mut file = File::open(&self.path)?;
                file.seek(SeekFrom::Start(*offset))?;
                Box::new(file)
            }
            Place::Pytorch(tensor) => Box::new(io::Cursor::new(tensor.read()?)),
        };
        let count: usize = self.shape.iter().product();
        let mut values = pages::with_capacity(count);
        let mut buffer = bytemuck::zeroed_vec::<E>(count.min(CHUNK));
        while values.len() < count {
            let stored = &mut buffer[..CHUNK.min(count - values.len())];
            bytes.read_exact(bytemuck::cast_slice_mut(stored))?;
            values.extend(stored.iter().map(|&value| to_f32(value)));
        }
        Ok(values)
    }

    pub fn misshapen(&self, expected: &[usize]) -> Error {
        Error::new(
            ErrorKind::Damaged,
            format!(
                "{}: tensor {name} has shape {got:?}, but config.json calls for {expected:?}",
                self.path.display(),
                name = self.name,
                got = self.shape
            ),
        )
    }

    pub fn extra(&self) -> Error {
        Error::new(
            ErrorKind::Unsupported,
            format!(
                "{}: unsupported architecture: tensor {name} is no part of the model in \
                 config.json",
                self.path.display(),
                name = self.name
            ),
        )
    }

    /// `fault` follows the tensor's name in the message.
    pub fn error(&self, fault: impl Display) -> Error {
        Error::malformed(&self.path, format!("tensor {} {fault}", self.name))
    }
}

/// A file of weights, opened.
pub(super) struct Opened {
    pub file: File,
    pub size: u64,
    /// Its first bytes, which have been read. They are all ones if it is shorter.
    pub start: [u8; 8],
}

impl Opened {
    pub fn new(path: &Path) -> Result<Self, Error> {
        let mut file = File::open(path).map_err(Error::reading(path))?;
        let size = file.metadata().map_err(Error::reading(path))?.len();
        let mut start = [0xff; 8];
        if size >= 8 {
            file.read_exact(&mut start).map_err(Error::reading(path))?;
        }
        if &start == b"version " {
            let reason = "it is a Git LFS pointer: run `git lfs pull`";
            return Err(Error::malformed(path, reason));
        }
        Ok(Self { file, size, start })
    }
}
