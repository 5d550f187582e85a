//! The arrays of the STATIC authors' builder (`static_decoding/csr_utils.py` in
//! youtube/static-constraint-decoding), as a NumPy `.npz` file.
//!
//! There, state 0 ends every ID, first token `t` is state `t + 1` whether or not an ID starts with
//! it, and deeper nodes follow level by level.

use std::{
    io::{self, BufWriter, Seek, Write},
    iter::{once, repeat_n},
    path::Path,
};

use npyz::{AutoSerialize, WriteOptions, WriterBuilder};
use zip::{CompressionMethod, ZipWriter, write::SimpleFileOptions};

use super::{DenseMask, Index};
use crate::{Error, ErrorKind, atomic_file};

impl Index {
    /// Writes the six arrays that the STATIC authors' JAX and PyTorch decoders take to a NumPy
    /// `.npz` file, atomically. Their decoders take 1 or 2 `dense_layers`, and they recommend 2.
    ///
    /// Their layout holds only IDs that all have the same length, which must be greater than
    /// `dense_layers`. It has no place for names, so items that share an ID become one.
    pub fn export_npz(&self, path: impl AsRef<Path>, dense_layers: usize) -> Result<(), Error> {
        self.check_exportable(dense_layers).map_err(|reason| {
            Error::new(
                ErrorKind::Unsupported,
                format!("the STATIC authors' layout cannot hold this index: {reason}"),
            )
        })?;
        let path = path.as_ref();
        let is_export = |start: &[u8]| memchr::memmem::find(start, b"packed_csr.npy").is_some();
        atomic_file::check_replaceable(path, "an exported index", is_export)
            .and_then(|()| atomic_file::write(path, |out| self.write_npz(out, dense_layers)))
            .map_err(Error::writing(path))
    }

    fn check_exportable(&self, layers: usize) -> Result<(), String> {
        let (shortest, length, vocab) = (self.min_length(), self.max_length(), self.vocab_size());
        if shortest != length {
            return Err(format!(
                "it needs IDs of one length, not of {shortest} to {length} tokens"
            ));
        }
        if length == 1 {
            return Err("it needs IDs of at least 2 tokens".into());
        }
        let most = DenseMask::MAX_DEPTH.min(length - 1);
        if !(1..=most).contains(&layers) {
            return Err(format!(
                "IDs of {length} tokens take 1 to {most} dense layers, not {layers}"
            ));
        }
        if vocab.saturating_pow(layers as u32) > DenseMask::MAX_CELLS {
            return Err(format!(
                "{layers} dense layers over {vocab} tokens pass the limit of {} cells: use fewer",
                DenseMask::MAX_CELLS
            ));
        }
        if self.transitions().node_count() + vocab > i32::MAX as usize {
            return Err("its 32-bit integers cannot number so many states".into());
        }
        Ok(())
    }

    fn write_npz(&self, out: impl Write + Seek, layers: usize) -> io::Result<()> {
        let (levels, vocab) = (self.levels(), self.vocab_size());
        let mut zip = ZipWriter::new(out);

        let edges: usize = levels[1..].iter().map(|level| level.len()).sum();
        let pairs = (1..levels.len()).flat_map(|at| {
            let tokens = levels[at].tokens.view();
            (0..levels[at].len() as u32).map(move |p| [tokens.get(p) as i32, self.state(at, p)])
        });
        let padded = pairs.chain(repeat_n([vocab as i32, 0], vocab)).flatten();
        write_array(&mut zip, "packed_csr", &[edges + vocab, 2], padded)?;

        let first_cells = self.cells(1);
        let first_rows = spread(vocab, &first_cells, levels[1].starts.row_lengths());
        let rows = first_rows.chain(levels[2..].iter().flat_map(|l| l.starts.row_lengths()));
        let states = 1 + vocab + levels[2..].iter().map(|level| level.parents()).sum::<usize>();
        let mut end = 0;
        let ends = once(0).chain(rows).chain([vocab]).map(|length| {
            end += length as i32;
            end
        });
        write_array(&mut zip, "csr_indptr", &[states + 2], once(0).chain(ends))?;

        let branches = levels.iter().map(|level| level.max_branch as i32);
        write_array(&mut zip, "layer_max_branches", &[levels.len()], branches)?;
        let present = || std::iter::repeat(true);
        write_array(&mut zip, "start_mask", &[vocab], spread(vocab, &first_cells, present()))?;

        let (shape, size, cells) =
            (vec![vocab; layers], vocab.pow(layers as u32), self.cells(layers));
        write_array(&mut zip, "dense_mask", &shape, spread(size, &cells, present()))?;
        let states = (0..cells.len() as u32).map(|position| self.state(layers - 1, position));
        write_array(&mut zip, "dense_states", &shape, spread(size, &cells, states))?;
        zip.finish()?;
        Ok(())
    }

    /// The authors' number for the node at `position` of level `at`.
    fn state(&self, at: usize, position: u32) -> i32 {
        let levels = self.levels();
        let state = match at {
            0 => levels[0].tokens.get(position) + 1,
            _ if at == levels.len() - 1 => 0,
            _ => {
                levels[at].first_node - levels[1].first_node
                    + position
                    + self.vocab_size() as u32
                    + 1
            }
        };
        state as i32
    }

    /// The place of each prefix of `depth` tokens in a table with an axis per token, ascending.
    fn cells(&self, depth: usize) -> Vec<usize> {
        let vocab = self.vocab_size();
        self.levels()[..depth].iter().fold(vec![0], |parents, level| {
            let (starts, tokens) = (level.starts.view(), level.tokens.view());
            let children = |(parent, cell): (u32, usize)| {
                starts.range(parent).map(move |child| cell * vocab + tokens.get(child) as usize)
            };
            (0..).zip(parents).flat_map(children).collect()
        })
    }
}

/// `size` elements: `values` at the ascending `cells`, and zero elsewhere.
fn spread<T: Default>(
    size: usize,
    cells: &[usize],
    values: impl Iterator<Item = T>,
) -> impl Iterator<Item = T> {
    let mut filled = cells.iter().zip(values).peekable();
    (0..size)
        .map(move |at| filled.next_if(|&(&cell, _)| cell == at).map(|f| f.1).unwrap_or_default())
}

fn write_array<T: AutoSerialize>(
    zip: &mut ZipWriter<impl Write + Seek>,
    name: &str,
    shape: &[usize],
    values: impl Iterator<Item = T>,
) -> io::Result<()> {
    // Uncompressed and always ZIP64, as `numpy.savez` writes them.
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    zip.start_file(format!("{name}.npy"), stored.large_file(true))?;
    let shape: Vec<_> = shape.iter().map(|&size| size as u64).collect();
    let mut out = BufWriter::with_capacity(1 << 16, zip);
    let mut array =
        WriteOptions::new().default_dtype().shape(&shape).writer(&mut out).begin_nd()?;
    array.extend(values)?;
    array.finish()?;
    out.flush()
}
