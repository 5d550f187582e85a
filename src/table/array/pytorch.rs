//! The tensors of a file from `torch.save`. Its pickle is parsed as data, and none of it is run.

use std::{
    io::{Read, Write},
    rc::Rc,
};

use bytes::Bytes;
use pytorch_reader::{DType, PytorchReader};
use tempfile::NamedTempFile;
use zip::{CompressionMethod, ZipWriter, result::ZipError, write::SimpleFileOptions};

use super::{Element, Entry};
use crate::table::{
    Header, ReadError, Result,
    source::{expansion_limit, past_expansion_limit},
    zipped,
};

/// The key under which [`wrap`] puts what was saved.
const ROOT: &str = "root";

pub(super) fn entries(bytes: Bytes) -> Result<Vec<Entry>> {
    let room = expansion_limit(bytes.len() as u64);
    // The reader takes only a path, and the input may be a stream.
    let mut copy = NamedTempFile::new()?;
    let is_zipped = bytes.starts_with(zipped::SIGNATURE);
    if is_zipped {
        wrap(zipped::open(bytes)?, &mut copy).map_err(zipped::damaged)?;
    } else {
        copy.write_all(&bytes)?;
    }
    let reader = PytorchReader::new(copy.path()).map_err(unreadable)?;
    let copy = Rc::new(copy);

    let mut entries = Vec::new();
    for (key, tensor) in reader.into_tensors() {
        let name = match key.strip_prefix(ROOT).filter(|_| is_zipped) {
            Some(below) => below.strip_prefix('.').unwrap_or(Header::VALUE).to_owned(),
            None => key,
        };
        let (shape, copy) = (tensor.shape().to_vec(), Rc::clone(&copy));
        entries.push(Entry::tensor(name, &shape, move || {
            // The bytes are read from the copy only now.
            let _kept = &copy;
            let size = tensor.dtype().size();
            let element = match tensor.dtype() {
                DType::F64 | DType::F32 | DType::F16 => Element::Float(size),
                DType::BF16 => Element::BrainFloat,
                DType::I64 | DType::I32 | DType::I16 | DType::I8 => Element::Signed(size),
                DType::U64 | DType::U32 | DType::U16 | DType::U8 => Element::Unsigned(size),
                DType::Bool => return Err(unreadable("expected integers or floats, got booleans")),
            };
            // A view can repeat one stored number without end.
            if tensor.byte_len() as u64 > room {
                return Err(past_expansion_limit("the tensor"));
            }
            Ok((element, tensor.read().map_err(unreadable)?.into()))
        }));
    }
    if entries.is_empty() {
        return Err(unreadable("it holds no tensor; save lists and dictionaries as JSON"));
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

/// Copies a file with `{ROOT: saved}` in place of what was saved. The reader takes only a
/// dictionary, and most such files hold a bare tensor.
fn wrap(mut archive: zipped::Archive, copy: &mut NamedTempFile) -> Result<(), ZipError> {
    // The opcodes of Python's `pickletools`.
    const EMPTY_DICT: u8 = b'}';
    const BINUNICODE: u8 = b'X';
    const SETITEM: u8 = b's';
    const STOP: u8 = b'.';

    let mut writer = ZipWriter::new(copy);
    for name in zipped::names(&archive) {
        let mut entry = archive.by_name(&name)?;
        if !name.ends_with("data.pkl") {
            writer.raw_copy_file(entry)?;
            continue;
        }
        let mut pickle = vec![EMPTY_DICT, BINUNICODE, ROOT.len() as u8, 0, 0, 0];
        pickle.extend(ROOT.bytes());
        entry.read_to_end(&mut pickle)?;
        pickle.pop_if(|last| *last == STOP);
        pickle.extend([SETITEM, STOP]);
        let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        writer.start_file(name, stored)?;
        writer.write_all(&pickle)?;
    }
    writer.finish().map(drop)
}

fn unreadable(cause: impl ToString) -> ReadError {
    ReadError::syntax(format!("not readable as PyTorch tensors: {:.200}", cause.to_string()))
}
