//! The index and the blocked items in use, and how new ones take their place.

use std::{
    io, mem,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, mpsc},
};

use super::{
    ServeError,
    blocklist::{Blocklist, Names},
    watch::{Order, Watch},
};
use crate::{Index, device::sizes::is_gpu, lock::lock, retrieve::Retriever};

/// What is served at one moment. A request keeps the one that it started with.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub retriever: Arc<Retriever>,
    pub blocked: Arc<Names>,
    pub swaps: u64,
    /// By [`Part`]: why the file on disk is not the one in use.
    problems: [Option<String>; 2],
}

impl Snapshot {
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.problems.iter().flatten()
    }
}

/// Each has its own thread, so that a block does not wait for a large index to load.
#[derive(Clone, Copy)]
enum Part {
    Index,
    Blocklist,
}

pub(super) struct Watcher(Part, Watch);

pub(super) struct Live {
    current: Mutex<Arc<Snapshot>>,
    /// Held while the next snapshot is made from the current one. Requests never wait for it.
    updating: Mutex<()>,
    files: Option<(PathBuf, Blocklist)>,
    orders: Vec<mpsc::Sender<Order>>,
    /// The most queries that a worker takes at once.
    batch: usize,
}

impl Live {
    /// Loads the files. Each watcher must then be given to [`follow`](Self::follow).
    pub fn open(
        retriever: Retriever,
        index_file: Option<&Path>,
        batch: usize,
    ) -> Result<(Self, Vec<Watcher>), ServeError> {
        let (blocked, retriever) = (retriever.blocked(), Arc::new(retriever));
        let first = Snapshot { retriever, blocked, swaps: 0, problems: [None, None] };
        let files = index_file.map(|path| (path.to_owned(), Blocklist::beside(path)));
        let (mut orders, mut watchers) = (Vec::new(), Vec::new());
        if let Some((index, blocklist)) = &files {
            for (part, path) in [(Part::Index, index), (Part::Blocklist, &blocklist.path)] {
                let (sender, receiver) = mpsc::channel();
                orders.push(sender);
                watchers.push(Watcher(part, Watch::new(path, receiver)));
            }
        }
        let (current, updating) = (Mutex::new(first.into()), Mutex::new(()));
        let live = Self { current, updating, files, orders, batch };
        if live.files.is_some() {
            // Taken even if it equals the retriever's, which may be mapped from that very file.
            live.switch_to(&live.read_index()?)?;
            live.load_blocklist()?;
            live.update(|next| next.swaps = 0);
        } else {
            live.warm_up(&live.current().retriever);
        }
        Ok((live, watchers))
    }

    pub fn current(&self) -> Arc<Snapshot> {
        lock(&self.current).clone()
    }

    /// Keeps one file up to date until [`close`](Self::close).
    pub fn follow(&self, Watcher(part, watch): Watcher) {
        watch.run(|| {
            let outcome = match part {
                Part::Index => self.load_index(),
                Part::Blocklist => self.load_blocklist(),
            };
            let problem = outcome.as_ref().err().map(ToString::to_string);
            self.update(|next| {
                let known = &mut next.problems[part as usize];
                if let Some(error) = problem.as_ref().filter(|_| problem != *known) {
                    tracing::error!(?error, "keeping what is in use");
                }
                *known = problem;
            });
            outcome
        });
    }

    pub fn close(&self) {
        self.orders.iter().for_each(|orders| _ = orders.send(Order::Stop));
    }

    /// Reads both files now, and waits.
    pub fn reload(&self) -> Result<(), ServeError> {
        let blocklist = self.order(Part::Blocklist);
        self.order(Part::Index).and(blocklist)
    }

    /// Changes the shared list. Every request that starts after this returns sees the change.
    pub fn edit_blocked(&self, change: impl FnOnce(&mut Names)) -> Result<(), ServeError> {
        self.files()?.1.edit(change)?;
        self.order(Part::Blocklist)
    }

    /// Only its watcher loads a file, so an older read can never overtake a newer one.
    fn order(&self, part: Part) -> Result<(), ServeError> {
        let orders = self.orders.get(part as usize).ok_or(ServeError::NoIndexFile)?;
        let (reply, outcome) = mpsc::channel();
        _ = orders.send(Order::Load(reply));
        outcome.recv().map_err(|error| ServeError::System(io::Error::other(error)))?
    }

    fn files(&self) -> Result<&(PathBuf, Blocklist), ServeError> {
        self.files.as_ref().ok_or(ServeError::NoIndexFile)
    }

    fn read_index(&self) -> Result<Index, ServeError> {
        let index = Index::read(&self.files()?.0)?;
        index.verify()?;
        Ok(index)
    }

    fn load_index(&self) -> Result<(), ServeError> {
        let index = self.read_index()?;
        if index == *self.current().retriever.index() { Ok(()) } else { self.switch_to(&index) }
    }

    fn switch_to(&self, index: &Index) -> Result<(), ServeError> {
        let old = self.current();
        let bound = catch_unwind(AssertUnwindSafe(|| old.retriever.with_index(index)));
        let retriever = bound.map_err(|_| ServeError::ModelPanic)??;
        self.warm_up(&retriever);
        self.update(|next| {
            // The list may have changed while the model took the index.
            next.retriever = Arc::new(match next.blocked == old.blocked {
                true => retriever,
                false => retriever.with_blocked(next.blocked.iter()),
            });
            next.swaps += 1;
        });
        tracing::info!(version = %index.version(), items = index.items().len(), "serving an index");
        Ok(())
    }

    /// A failure, such as the largest shape not fitting the GPU, need not stop smaller requests.
    fn warm_up(&self, retriever: &Retriever) {
        if is_gpu(retriever.device_index().device()) {
            tracing::info!("warming the GPU up");
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| retriever.warm_up(self.batch)));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(ServeError::ModelPanic.into())) {
            tracing::warn!(%error, "the warm-up failed: a request may wait for a compiler");
        }
    }

    fn load_blocklist(&self) -> Result<(), ServeError> {
        let (index, blocklist) = self.files()?;
        let names = match blocklist.read()? {
            // The folder or its volume has gone, and the old index is still being served.
            None if !index.exists() && !self.current().blocked.is_empty() => {
                return Err(blocklist.error(io::Error::other("it is missing, as the index is")));
            }
            names => names.unwrap_or_default(),
        };
        if names != *self.current().blocked {
            tracing::info!(items = names.len(), "new list of blocked items");
            self.update(|next| {
                next.retriever = Arc::new(next.retriever.with_blocked(&names));
                next.blocked = Arc::new(names);
            });
        }
        Ok(())
    }

    fn update(&self, change: impl FnOnce(&mut Snapshot)) {
        let _updating = lock(&self.updating);
        let mut next = Snapshot::clone(&self.current());
        change(&mut next);
        // Bound to a name, so that a large index is freed after the lock is released.
        let _old = mem::replace(&mut *lock(&self.current), Arc::new(next));
    }
}
