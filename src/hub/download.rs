//! One file's way from the hub into the cache.
//!
//! The bytes gather in `blobs/HASH.incomplete`, which is renamed once its size and hash are right.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sha1_smol::Sha1;
use url::Url;

use super::{
    cache::{Cache, create_parent},
    client::{Client, Metadata},
    lock,
    response::{first_byte, whole_size},
    retry::{Failure, Retries},
    settings,
};

pub(super) struct Download<'a> {
    pub client: &'a Client,
    pub url: Url,
    /// The file's path in the repository.
    pub file: &'a str,
    pub metadata: Metadata,
}

impl Download<'_> {
    /// Gives the file's path in its snapshot.
    pub fn store_in(&self, cache: &Cache) -> Result<PathBuf, Failure> {
        let Metadata { commit, hash, .. } = &self.metadata;
        let path = cache.snapshot(commit).join(self.file);
        let name = match hash {
            Some(hash) => hash.as_str().to_owned(),
            None => format!("{commit}-{}", Sha1::from(self.file).digest()),
        };
        let lock_file = cache.lock(&name);
        let lock = lock::acquire(&lock_file, self.file).map_err(Failure::at(&lock_file))?;
        // Whoever held the lock may have done the work.
        if path.is_file() {
            return Ok(path);
        }
        let partial = match lock {
            Some(_) => cache.blob(&format!("{name}.incomplete")),
            None => cache.blob(&format!("{name}.{:08x}.incomplete", rand::random::<u32>())),
        };
        let Some(hash) = hash else {
            // Nothing could vouch for an earlier run's bytes. And an ETag that is no hash may be
            // that of two files, so it names no blob.
            _ = fs::remove_file(&partial);
            self.fetch(&partial, &path)?;
            return Ok(path);
        };
        // Another commit may have brought the blob, and another client may have damaged it.
        let blob = cache.blob(&name);
        if !hash.matches(&blob).unwrap_or(false) {
            self.fetch(&partial, &blob)?;
        }
        cache.link(hash, commit, self.file).map_err(Failure::at(&path))?;
        Ok(path)
    }

    /// Completes `partial`, and moves it to `destination`.
    fn fetch(&self, partial: &Path, destination: &Path) -> Result<(), Failure> {
        create_parent(partial).map_err(Failure::at(partial))?;
        let bar = self.progress_bar();
        let (mut retries, mut furthest) = (Retries::default(), length(partial));
        while let Err(failure) = self.attempt(partial, &bar) {
            // A long download may break off any number of times, so long as it gets further.
            if length(partial) > furthest {
                (retries, furthest) = (Retries::default(), length(partial));
            }
            retries.wait(failure)?;
        }
        let moved = create_parent(destination).and_then(|()| fs::rename(partial, destination));
        moved.map_err(Failure::at(destination))
    }

    /// One request, and the checks. It keeps in `partial` only what may be the file's start.
    fn attempt(&self, partial: &Path, bar: &ProgressBar) -> Result<(), Failure> {
        let Metadata { commit, hash, .. } = &self.metadata;
        let (mut size, mut start) = (self.metadata.size, length(partial));
        let discard = |cause: String, may_pass: bool| {
            _ = fs::remove_file(partial);
            if may_pass { Failure::transient(cause) } else { Failure::Fatal(cause) }
        };
        if start == 0 || size.is_none_or(|size| start < size) {
            let response = self.client.get(&self.url, commit, start)?;
            // A server that knows no ranges sends the whole file.
            let Some(first) = first_byte(&response).filter(|&first| first <= start) else {
                return Err(discard(format!("the server does not send from byte {start}"), true));
            };
            size = size.or(whole_size(&response));
            if size.is_none() && hash.is_none() {
                return Err(discard("the server gives neither a size nor a hash".into(), false));
            }
            start = first;
            // One byte too many shows that the body is wrong, however long it goes on.
            let most = size.map_or(u64::MAX, |size| size.saturating_sub(start).saturating_add(1));
            bar.set_position(start);
            receive(bar.wrap_read(response.into_reader().take(most)), partial, start)?;
        }

        // After a resume the fault may lie in the earlier bytes, so a fresh start is worth a try.
        let (got, resumed) = (length(partial), start > 0);
        match size {
            Some(size) if got < size => {
                return Err(Failure::transient(format!("got {got} of {size} bytes")));
            }
            Some(size) if got > size => {
                return Err(discard(format!("got more than the file's {size} bytes"), resumed));
            }
            _ => {}
        }
        if let Some(hash) = hash
            && !hash.matches(partial).map_err(Failure::at(partial))?
        {
            let cause = format!("the {got} bytes that came do not have the hash {}", hash.as_str());
            return Err(discard(cause, resumed));
        }
        Ok(())
    }

    /// The download's progress bar, which is drawn only on a terminal.
    fn progress_bar(&self) -> ProgressBar {
        if !settings::shows_progress() {
            return ProgressBar::hidden();
        }
        let (bar, template) = match self.metadata.size {
            Some(size) => (ProgressBar::new(size), "{msg} {wide_bar} {bytes}/{total_bytes}, {eta}"),
            None => (ProgressBar::no_length(), "{msg} {bytes}"),
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        bar.with_style(style)
            .with_message(self.file.to_owned())
            .with_finish(ProgressFinish::AndClear)
    }
}

/// Writes `body` over all that `partial` holds from `start` on.
fn receive(mut body: impl Read, partial: &Path, start: u64) -> Result<(), Failure> {
    let unwritable = Failure::at(partial);
    let out = File::options().write(true).create(true).truncate(false).open(partial);
    let mut out = out.map_err(&unwritable)?;
    out.set_len(start).map_err(&unwritable)?;
    out.seek(SeekFrom::Start(start)).map_err(&unwritable)?;
    // Not `io::copy`: a full disk is fatal, and a broken connection is not.
    let mut buffer = vec![0; 1 << 16];
    loop {
        match body.read(&mut buffer) {
            Ok(0) => return out.sync_all().map_err(&unwritable),
            Ok(count) => out.write_all(&buffer[..count]).map_err(&unwritable)?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => {
                let mut cause = format!("it broke off after {} bytes: {error}", length(partial));
                if error.kind() == io::ErrorKind::TimedOut {
                    cause += " (HF_HUB_DOWNLOAD_TIMEOUT sets the wait)";
                }
                return Err(Failure::transient(cause));
            }
        }
    }
}

fn length(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |about| about.len())
}
