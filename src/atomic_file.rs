//! Writing a file so that a reader, or a crash, sees the old content or the new and nothing else.

use std::{
    fs::{self, File},
    io::{self, BufWriter},
    path::Path,
};

/// The start of a temporary file's name.
pub(crate) const UNFINISHED: &str = ".burn-static-";

/// Lets `fill` write a temporary file beside `path`, then renames it over `path`.
pub(crate) fn write(
    path: &Path,
    fill: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>,
) -> io::Result<()> {
    // Renaming over a link would replace the link and leave its target stale.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let existing = fs::metadata(&path).ok();
    if existing.as_ref().is_some_and(|old| !old.is_file()) {
        return Err(io::Error::other("it exists and is not a regular file"));
    }
    let folder = path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."));

    // `File::create_new` gives the usual permissions, where `tempfile` would make it private.
    let temporary = tempfile::Builder::new()
        .prefix(UNFINISHED)
        .make_in(folder, |name| File::create_new(name))?;
    if let Some(old) = existing {
        #[cfg(unix)]
        keep_owner(temporary.as_file(), &old);
        temporary.as_file().set_permissions(old.permissions())?;
    }
    let mut writer = BufWriter::new(temporary.as_file());
    fill(&mut writer)?;
    writer.into_inner()?.sync_all()?;
    temporary.persist(&path)?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(())
}

/// Only root may give a file away, and others may choose among their own groups. Whoever may do
/// neither still gets the file written.
#[cfg(unix)]
fn keep_owner(new: &File, old: &fs::Metadata) {
    use std::os::unix::fs::{MetadataExt, fchown};

    let _ = fchown(new, Some(old.uid()), Some(old.gid()))
        .or_else(|_| fchown(new, None, Some(old.gid())));
}
