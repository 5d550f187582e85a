//! The bytes of a file or of standard input, decompressed.

use std::{
    fs::File,
    io::{self, Cursor, Read},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use flate2::read::MultiGzDecoder;

use super::{FileOptions, Format, ReadError, ReadErrorKind, Result, zipped};

/// A compressed file may expand to this many bytes whatever its size.
const FREE_EXPANSION: u64 = 64 << 20;
/// Catalogues shrink 3 to 30 times; a file that is made to fill memory shrinks 1,000 times.
const MAX_EXPANSION_RATIO: u64 = 250;
const MAX_EXPANDED_BYTES: u64 = 256 << 30;
const HEAD_BYTES: u64 = 512;

/// An open input, whose first bytes are known.
pub(crate) struct Source<'a> {
    name: String,
    head: Vec<u8>,
    reader: Box<dyn Read + 'a>,
    /// A zip file is read whole, since its last bytes tell its format.
    zipped: Option<(Format, Bytes)>,
    /// A folder has no bytes of its own.
    pub(super) folder: Option<PathBuf>,
}

impl<'a> Source<'a> {
    /// Opens a file, a folder of parts, or standard input for `-`.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new(io::stdin().lock(), "standard input");
        }
        let name = path.display().to_string();
        if path.is_dir() {
            return Ok(Self { folder: Some(path.into()), ..Self::new(io::empty(), &name)? });
        }
        Self::new(File::open(path).map_err(|error| ReadError::from(error).in_file(&name))?, &name)
    }

    /// `name` stands for the input in messages, and its ending hints at the format.
    pub(crate) fn new(reader: impl Read + 'a, name: &str) -> Result<Self> {
        let open = || {
            let mut source = Self::with_head(Box::new(reader), name)?;
            if source.head.starts_with(b"\x1f\x8b") {
                let decoder = MultiGzDecoder::new(source.reader.take(u64::MAX));
                source = Self::with_head(Box::new(Gunzip { decoder, expanded: 0 }), name)?;
            }
            if source.head.starts_with(zipped::SIGNATURE) {
                let mut bytes = Vec::new();
                source.read_to_end(&mut bytes)?;
                let bytes = Bytes::from(bytes);
                source.zipped = Some((zipped::format(bytes.clone())?, bytes));
            }
            source.refuse_foreign()
        };
        open().map_err(|error| error.in_file(name))
    }

    fn with_head(mut reader: Box<dyn Read + 'a>, name: &str) -> Result<Self> {
        let mut head = Vec::new();
        reader.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
        let reader = Box::new(Cursor::new(head.clone()).chain(reader));
        Ok(Self { name: name.into(), head, reader, zipped: None, folder: None })
    }

    fn refuse_foreign(self) -> Result<Self> {
        const FOREIGN: [(&[u8], &str); 7] = [
            (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook: save it as .xlsx or CSV"),
            (b"\x80\x04\x95", "a Python pickle: save it as JSON or .npy"),
            (b"\x80\x05\x95", "a Python pickle: save it as JSON or .npy"),
            (b"\x28\xb5\x2f\xfd", "compressed with zstd: decompress it first"),
            (b"\xfd7zXZ\0", "compressed with xz: decompress it first"),
            (b"\x1f\x8b\x08", "compressed with gzip twice: decompress it first"),
            (b"version https://git-lfs", "a Git LFS pointer: run `git lfs pull`"),
        ];
        match FOREIGN.iter().find(|(magic, _)| self.head.starts_with(magic)) {
            Some((_, what)) => {
                Err(ReadError::new(ReadErrorKind::Syntax, format!("this is {what}")))
            }
            None => Ok(self),
        }
    }

    /// Whether this is a safetensors file, which starts with an 8-byte length and then a JSON
    /// header.
    pub(crate) fn is_safetensors(&self) -> bool {
        self.head.get(4..10) == Some(b"\0\0\0\0{\"")
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// The first bytes, which reading still yields.
    pub(crate) fn head(&self) -> &[u8] {
        &self.head
    }

    pub(crate) fn into_bytes(mut self) -> Result<Bytes> {
        if let Some((_, bytes)) = self.zipped {
            return Ok(bytes);
        }
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes)?;
        Ok(bytes.into())
    }

    /// The format by the options, a binary signature or the ending. `None` leaves it to the text.
    pub(crate) fn format(&self, options: &FileOptions) -> Result<Option<Format>> {
        /// How `torch.save` started a file before it wrote zip files.
        const OLD_PYTORCH: &[u8] = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46";
        let certain = match &self.zipped {
            Some((format, _)) => Some(*format),
            None if self.head.starts_with(OLD_PYTORCH) => Some(Format::Pytorch),
            None => self.folder.as_ref().map(|_| Format::Parquet),
        };
        let format = options.format.or(certain).or_else(|| self.likely_format());
        let needs_signature = matches!(format, Some(Format::Npz | Format::Pytorch | Format::Xlsx));
        match format {
            Some(wanted) if format != certain && (needs_signature || certain.is_some()) => {
                let got = certain.map_or("a file of another kind".into(), |got| got.to_string());
                Err(ReadError::syntax(format!("the format should be {wanted}, but is {got}")))
            }
            _ => Ok(format),
        }
    }

    fn likely_format(&self) -> Option<Format> {
        let name = self.name.to_lowercase();
        let ending = name.trim_end_matches(".gz").rsplit_once('.').map(|(_, ending)| ending);
        match (self.head(), ending) {
            ([0x93, b'N', b'U', b'M', b'P', b'Y', ..], _) => Some(Format::Npy),
            // A name can start with these letters too, but no control character follows them.
            ([b'P', b'A', b'R', b'1', 0x15 | 0x19 | 0x26 | 0, ..], _) => Some(Format::Parquet),
            (_, Some("npy")) => Some(Format::Npy),
            (_, Some("parquet" | "pq")) => Some(Format::Parquet),
            (_, Some("json" | "jsonl" | "ndjson")) => Some(Format::Json),
            (_, Some("csv" | "tsv" | "tab")) => Some(Format::Table),
            _ => None,
        }
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer)
    }
}

/// The most bytes that `compressed` ones may expand to.
pub(super) fn expansion_limit(compressed: u64) -> u64 {
    compressed.saturating_mul(MAX_EXPANSION_RATIO).clamp(FREE_EXPANSION, MAX_EXPANDED_BYTES)
}

pub(super) fn past_expansion_limit(what: &str) -> ReadError {
    let message = format!(
        "{what} expands past the limit of {MAX_EXPANSION_RATIO} times its size or {} GiB: \
         save it uncompressed if you trust it",
        MAX_EXPANDED_BYTES >> 30
    );
    ReadError::new(ReadErrorKind::Limit, message)
}

struct Gunzip<R> {
    /// `Take` counts the compressed bytes.
    decoder: MultiGzDecoder<io::Take<R>>,
    expanded: u64,
}

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |error: io::Error| io::Error::new(error.kind(), format!("gzip: {error}"));
        let count = self.decoder.read(buffer).map_err(damaged)?;
        self.expanded += count as u64;
        let compressed = u64::MAX - self.decoder.get_ref().limit();
        if self.expanded > expansion_limit(compressed) {
            return Err(io::Error::other(past_expansion_limit("gzip")));
        }
        Ok(count)
    }
}
