//! Saving and opening an index. `docs/index-format.md` describes the file.

mod container;
mod dense;
mod fault;
mod layout;
mod rewrite;
mod serde_bytes;

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use bytes::Bytes;
use memmap2::{Mmap, MmapMut};

use super::Index;
use crate::{Error, atomic_file};
use fault::FileFault;
use layout::INDEX_FORMAT;

impl Index {
    /// Writes the index to a file atomically: readers see the old file or the new one, even after a
    /// crash. Equal indexes give equal bytes.
    ///
    /// It overwrites only an index or an empty file, and first waits for any
    /// [`rewrite`](Self::rewrite) of that file to finish.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        Self::check_replaceable(path)?;
        // Where there are no locks, there is no rewrite to wait for either.
        let _turn = path.is_file().then(|| rewrite::lock(path));
        self.write(path)
    }

    /// Fails if [`save`](Self::save) would refuse to replace what is at `path`.
    #[doc(hidden)]
    pub fn check_replaceable(path: &Path) -> Result<(), Error> {
        atomic_file::check_replaceable(path, "an index", container::is_start)
            .map_err(Error::writing(path))
    }

    fn write(&self, path: &Path) -> Result<(), Error> {
        let encoded = self.encode();
        self.0.checksum.0.get_or_init(|| encoded.checksum);
        atomic_file::write(path, |out| encoded.write(out)).map_err(Error::writing(path))
    }

    /// Reads an index file into memory, and checks its checksum and its trie. Later changes to the
    /// file do not affect the index.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        let mut file = open_regular(path).map_err(Error::reading(path))?;
        let size = file.metadata().map_err(Error::reading(path))?.len();
        // A large file of another kind is refused before it is read.
        let mut start = file.by_ref().take(container::START_BYTES as u64);
        start.read_to_end(&mut bytes).map_err(Error::reading(path))?;
        container::header_end(INDEX_FORMAT, &bytes, size).map_err(in_file(path))?;
        let whole = read_into_pages(bytes.as_slice().chain(file), size);
        Self::decode(whole.map_err(Error::reading(path))?).map_err(in_file(path))
    }

    /// Like [`open`](Self::open), but maps the file, so that processes share its memory.
    ///
    /// # Safety
    ///
    /// The file must not be changed in place while the index or a clone of it lives.
    /// [`save`](Self::save) and `mv` replace a file safely; `cp` over it does not.
    pub unsafe fn map(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let file = open_regular(path).map_err(Error::reading(path))?;
        // SAFETY: the map is only read, and the caller keeps the file as it is meanwhile.
        let map = unsafe { Mmap::map(&file) }.map_err(Error::reading(path))?;
        Self::decode(Bytes::from_owner(map)).map_err(in_file(path))
    }

    /// Reads an index file into memory, exactly as [`open`](Self::open) does.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open(path)
    }

    /// Copies an index from the bytes of its file, with the checks of [`open`](Self::open).
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self::decode(Bytes::copy_from_slice(bytes))?)
    }

    /// The bytes that [`save`](Self::save) writes.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.encode().to_vec()
    }

    /// The checksum of the index's file, as eight hex digits. It tells one edition of a catalogue
    /// from the next, and is no defence against forgery.
    ///
    /// An index that was neither opened nor saved reads its arrays once, at the first call.
    pub fn version(&self) -> String {
        // Computed outside the cell: a rayon thread that waits inside it could pick up another call
        // to this function and deadlock.
        let cell = &self.0.checksum.0;
        let checksum = cell.get().copied().unwrap_or_else(|| self.encode().checksum);
        format!("{:08x}", cell.get_or_init(|| checksum))
    }
}

/// Reads at most `size` bytes into pages that go back to the system when they are dropped. An
/// allocator may keep them, and a server would then grow as it swaps indexes.
fn read_into_pages(mut source: impl Read, size: u64) -> io::Result<Bytes> {
    let mut pages = MmapMut::map_anon(usize::try_from(size).map_err(io::Error::other)?)?;
    // Fewer faults now and fewer address misses in a search. A refusal leaves the pages small.
    #[cfg(target_os = "linux")]
    let _ = pages.advise(memmap2::Advice::HugePage);
    let mut length = 0;
    loop {
        match source.read(&mut pages[length..]) {
            Ok(0) => return Ok(Bytes::from_owner(pages).slice(..length)),
            Ok(count) => length += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Opens a regular file. It checks the type first, because opening a pipe would block.
fn open_regular(path: &Path) -> io::Result<File> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::open(path)
}

fn in_file(path: &Path) -> impl FnOnce(FileFault) -> Error {
    move |fault| fault.of(path.display())
}
