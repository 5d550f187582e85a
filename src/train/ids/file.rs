//! Codebooks as a safetensors file.

use std::{fs, io, io::Write, path::Path};

use safetensors::{Dtype, SafeTensors, tensor::TensorView};

use super::{Codebooks, kmeans::Centroids};
use crate::{Error, ErrorKind, atomic_file, file_lock};

/// The only metadata, since several entries would be written in a random order.
const FORMAT: &str = "burn-static codebooks";
/// The name of the tensor that holds the text model as JSON. A file with it has version 2, because
/// a release that only knows version 1 would drop it when saving.
const TEXT_MODEL: &str = "text_model";

impl Codebooks {
    /// Writes the codebooks and the IDs assigned so far. The write is atomic: a crash leaves either
    /// the old file or the new file.
    ///
    /// Fails if the existing file records IDs that these codebooks lack, as when another process
    /// has saved it in the meantime. In that case, [`open`](Self::open) the file again and repeat
    /// the assignment.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        let failed = Error::writing(path);
        let is_codebooks = |start: &[u8]| memchr::memmem::find(start, FORMAT.as_bytes()).is_some();
        atomic_file::check_replaceable(path, "a file of codebooks", is_codebooks)
            .map_err(failed)?;
        let _turn = file_lock::beside(path).map_err(failed)?;
        if fs::metadata(path).is_ok_and(|about| about.len() > 0)
            && !self.continues(&Self::open(path)?)
        {
            let message = format!(
                "{} has given out IDs that these codebooks lack: go on from that file, or delete \
                 it",
                path.display()
            );
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        let written = atomic_file::write(path, |out| {
            let (names, shape) = (serde_json::to_vec(&self.names)?, self.centroids.shape);
            let id_shape = vec![self.names.len(), shape[0] + 1];
            let view = |dtype, shape, bytes| {
                TensorView::new(dtype, shape, bytes).map_err(io::Error::other)
            };
            let text_model = serde_json::to_vec(&self.text_model)?;
            let mut tensors = vec![
                (
                    "centroids",
                    view(Dtype::F32, shape.into(), bytemuck::cast_slice(&self.centroids.values))?,
                ),
                ("ids", view(Dtype::U32, id_shape, bytemuck::cast_slice(&self.ids))?),
                ("names", view(Dtype::U8, vec![names.len()], &names)?),
            ];
            let mut version = "1";
            if self.text_model.is_some() {
                tensors.push((TEXT_MODEL, view(Dtype::U8, vec![text_model.len()], &text_model)?));
                version = "2";
            }
            let metadata = [(FORMAT.into(), version.into())].into();
            out.write_all(
                &safetensors::serialize(tensors, Some(metadata)).map_err(io::Error::other)?,
            )
        });
        written.map_err(failed)
    }

    fn continues(&self, old: &Self) -> bool {
        let has_same_codes = old.names.is_empty() || self.centroids.values == old.centroids.values;
        has_same_codes && self.names.starts_with(&old.names) && self.ids.starts_with(&old.ids)
    }

    /// Reads what [`save`](Self::save) wrote.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let what = format!("cannot read the codebooks {}", path.display());
        let bytes = fs::read(path).map_err(|cause| Error::io(&what, cause))?;
        parse(&bytes).map_err(|reason| {
            let kind = reason.downcast_ref().map_or(ErrorKind::Damaged, Error::kind);
            Error::new(kind, format!("{what}: {reason}"))
        })
    }
}

fn parse(bytes: &[u8]) -> Result<Codebooks, Box<dyn std::error::Error>> {
    let (_, header) = SafeTensors::read_metadata(bytes)?;
    match header.metadata().as_ref().and_then(|metadata| metadata.get(FORMAT)) {
        Some(version) if version == "1" || version == "2" => {}
        Some(other) => {
            let message = format!("they have version {other:?}; this build reads 1 and 2");
            Err(Error::new(ErrorKind::Unsupported, message))?
        }
        None => {
            Err(Error::new(ErrorKind::WrongFormat, "`burn-static ids` did not write this file"))?
        }
    }
    let file = SafeTensors::deserialize(bytes)?;
    let (centroids, ids) = (file.tensor("centroids")?, file.tensor("ids")?);
    let shape = <[usize; 3]>::try_from(centroids.shape()).ok().filter(|shape| !shape.contains(&0));
    let (Some(shape), Dtype::F32, Dtype::U32) = (shape, centroids.dtype(), ids.dtype()) else {
        return Err("a tensor has the wrong type or shape".into());
    };
    let codebooks = Codebooks {
        centroids: Centroids { shape, values: bytemuck::pod_collect_to_vec(centroids.data()) },
        text_model: file
            .tensor(TEXT_MODEL)
            .ok()
            .map(|it| serde_json::from_slice(it.data()))
            .transpose()?,
        names: serde_json::from_slice(file.tensor("names")?.data())?,
        ids: bytemuck::pod_collect_to_vec(ids.data()),
    };
    if !codebooks.centroids.values.iter().all(|value| value.is_finite()) {
        return Err("a centroid is not finite".into());
    }
    if !codebooks.is_consistent() {
        return Err("the names and the IDs do not pair up".into());
    }
    Ok(codebooks)
}
