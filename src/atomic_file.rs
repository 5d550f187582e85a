//! Writing a file so that a reader, or a crash, sees the old content or the new and nothing else.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read},
    path::Path,
};

use tempfile::NamedTempFile;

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
    remove_abandoned(folder);

    let fill = |file: &File| {
        // Before the first byte, so that `remove_abandoned` leaves the file alone.
        _ = file.try_lock();
        if let Some(old) = existing {
            #[cfg(unix)]
            keep_owner(file, &old);
            file.set_permissions(old.permissions())?;
        }
        let mut writer = BufWriter::new(file);
        fill(&mut writer)?;
        writer.into_inner()?.sync_all()
    };
    temporary(folder, fill)?.persist(&path)?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(())
}

/// A file that `fill` has written. Where the system allows it, the file has no name until then, so
/// that a killed process leaves nothing.
fn temporary(
    folder: &Path,
    fill: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<NamedTempFile> {
    let mut names = tempfile::Builder::new();
    names.prefix(UNFINISHED);
    #[cfg(target_os = "linux")]
    {
        use std::os::fd::AsRawFd;

        use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};

        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        if let Ok(file) = open(folder, flags, Mode::from_raw_mode(0o666)).map(File::from)
            && let handle = format!("/proc/self/fd/{}", file.as_raw_fd())
            && Path::new(&handle).exists()
        {
            fill(&file)?;
            return names.make_in(folder, |name| {
                linkat(CWD, &handle, CWD, name, AtFlags::SYMLINK_FOLLOW)?;
                file.try_clone()
            });
        }
    }
    // `File::create_new` gives the usual permissions, where `tempfile` would make it private.
    let named = names.make_in(folder, |name| File::create_new(name))?;
    fill(named.as_file()).map(|()| named)
}

/// Deletes the temporary files of writers that were killed.
fn remove_abandoned(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(UNFINISHED)
            && entry.metadata().is_ok_and(|about| about.is_file() && about.len() > 0)
            && let Ok(file) = File::open(entry.path())
            && file.try_lock_shared().is_ok()
        {
            _ = fs::remove_file(entry.path());
        }
    }
}

/// Fails if `path` holds something other than `kind`, which `is_kind` tells from its first bytes. A
/// mistyped output must not replace a model or a log.
pub(crate) fn check_replaceable(
    path: &Path,
    kind: &str,
    is_kind: impl FnOnce(&[u8]) -> bool,
) -> io::Result<()> {
    let mut start = Vec::new();
    if path.is_file() {
        File::open(path)?.take(1024).read_to_end(&mut start)?;
    }
    if start.is_empty() || is_kind(&start) {
        return Ok(());
    }
    let reason = format!("it exists and is not {kind}: delete it first, if it is to be replaced");
    Err(io::Error::new(io::ErrorKind::AlreadyExists, reason))
}

/// Only root may give a file away, and others may choose among their own groups. Whoever may do
/// neither still gets the file written.
#[cfg(unix)]
fn keep_owner(new: &File, old: &fs::Metadata) {
    use std::os::unix::fs::{MetadataExt, fchown};

    let _ = fchown(new, Some(old.uid()), Some(old.gid()))
        .or_else(|_| fchown(new, None, Some(old.gid())));
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_write_removes_the_files_of_dead_writers_only() {
        let folder = tempfile::tempdir().unwrap();
        let [dead, live] =
            ["dead", "live"].map(|it| folder.path().join(format!("{UNFINISHED}{it}")));
        for path in [&dead, &live] {
            fs::write(path, "half").unwrap();
        }
        let writer = File::open(&live).unwrap();
        writer.lock().unwrap();
        write(&folder.path().join("file"), |out| out.write_all(b"whole")).unwrap();
        assert_eq!([dead.exists(), live.exists()], [false, true]);
    }
}
