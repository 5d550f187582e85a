//! The model, the index and the blocked items in use, and how new ones take their place.

use std::{
    io, mem,
    sync::{Arc, Mutex, mpsc},
    time::SystemTime,
};

use super::{
    blocks::Blocks,
    error::cannot_run,
    model_folder::ModelFiles,
    server::Settings,
    swap::{self, Sources, Successor},
    watch::{Order, Stamp, Stamps, Watch},
};
use crate::{
    Error, ErrorKind,
    lock::lock,
    memory::Reservation,
    retrieve::{Retriever, blocklist::Names},
};

/// What is served at one moment. A request keeps the one that it started with.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub retriever: Arc<Retriever>,
    /// The items that are blocked, by the program or by a block list.
    pub blocked: Arc<Names>,
    listed: Arc<Names>,
    /// The files that the model was read from.
    model_files: ModelFiles,
    /// When its weights were written, or if that is not known, when the server started.
    pub model_made: SystemTime,
    /// The memory that the model and the index take beyond those that the server started with.
    growth: Option<Arc<Reservation>>,
    pub index_swaps: u64,
    pub model_swaps: u64,
    /// By [`Part`]: why the files on disk are not the ones in use.
    problems: [Option<String>; 2],
}

impl Snapshot {
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.problems.iter().flatten()
    }
}

/// The parts of the served state. Each has its own watcher thread, so that a block does not wait
/// for a large model or index to load.
#[derive(Clone, Copy)]
enum Part {
    ModelAndIndex,
    Blocklist,
}

pub(super) struct Watcher(Part, Watch);

pub(super) struct Live {
    current: Mutex<Arc<Snapshot>>,
    /// Held while the next snapshot is made from the current one. Requests never wait for it.
    updating: Mutex<()>,
    files: Option<Files>,
    orders: Vec<mpsc::Sender<Order>>,
}

struct Files {
    sources: Sources,
    blocks: Blocks,
}

impl Files {
    fn stamps(&self, part: Part) -> Stamps {
        match part {
            Part::ModelAndIndex => self.sources.stamps(),
            // A new index may have come in a new folder, which then lacks the blocks.
            Part::Blocklist => {
                let paths = self.blocks.list.paths.iter().chain([&self.sources.index]);
                paths.map(|path| (path.clone(), Stamp::of(path))).collect()
            }
        }
    }
}

impl Live {
    /// Loads the files. Each watcher must then be given to [`follow`](Self::follow).
    pub fn open(
        retriever: Retriever,
        model_files: ModelFiles,
        settings: &Settings,
    ) -> Result<(Self, Vec<Watcher>), Error> {
        let files = settings.index_file.as_deref().map(|index| Files {
            sources: Sources::new(index, settings.model.clone(), &model_files, settings.batch),
            blocks: Blocks::of(index, retriever.index_files()),
        });
        let (mut orders, mut watchers) = (Vec::new(), Vec::new());
        if let Some(files) = &files {
            for part in [Part::ModelAndIndex, Part::Blocklist] {
                // The model was opened earlier, and may have been replaced since.
                let mut seen = files.stamps(part);
                if let Part::ModelAndIndex = part {
                    seen.retain(|path, _| *path == files.sources.index);
                    seen.extend(model_files.clone().into_stamps());
                }
                let (sender, receiver) = mpsc::channel();
                orders.push(sender);
                watchers.push(Watcher(part, Watch::new(seen, receiver)));
            }
        }
        let first = Snapshot {
            blocked: Arc::new(retriever.blocked()),
            listed: retriever.listed(),
            retriever: Arc::new(retriever),
            model_made: model_files.written().unwrap_or_else(SystemTime::now),
            model_files,
            growth: None,
            index_swaps: 0,
            model_swaps: 0,
            problems: [None, None],
        };
        let live =
            Self { current: Mutex::new(first.into()), updating: Mutex::new(()), files, orders };
        if let Some(files) = &live.files {
            live.load_blocklist()?;
            let retriever = files.sources.start(&live.current().retriever)?;
            live.update(|next| next.retriever = Arc::new(retriever));
        } else {
            swap::warm_up(&live.current().retriever, settings.batch);
        }
        log_serving(&live.current().retriever);
        Ok((live, watchers))
    }

    pub fn current(&self) -> Arc<Snapshot> {
        lock(&self.current).clone()
    }

    /// Keeps one part up to date until [`close`](Self::close).
    pub fn follow(&self, Watcher(part, watch): Watcher) {
        let Some(files) = &self.files else { return };
        watch.run(
            || files.stamps(part),
            || {
                let outcome = match part {
                    Part::ModelAndIndex => self.load_model_and_index(&files.sources),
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
            },
        );
    }

    pub fn close(&self) {
        self.orders.iter().for_each(|orders| _ = orders.send(Order::Stop));
    }

    /// Reads the files now, and waits.
    pub fn reload(&self) -> Result<(), Error> {
        let blocklist = self.order(Part::Blocklist);
        self.order(Part::ModelAndIndex).and(blocklist)
    }

    /// Changes the shared list. Every request that starts after this returns sees the change.
    pub fn edit_blocked(&self, change: impl FnOnce(&mut Names)) -> Result<(), Error> {
        self.files()?.blocks.edit(change)?;
        self.order(Part::Blocklist)
    }

    /// Only its watcher loads a file, so an older read can never overtake a newer one.
    fn order(&self, part: Part) -> Result<(), Error> {
        let orders = self.orders.get(part as usize).ok_or_else(no_index_file)?;
        let (reply, outcome) = mpsc::channel();
        _ = orders.send(Order::Load(reply));
        outcome.recv().map_err(|error| cannot_run(io::Error::other(error)))?
    }

    fn files(&self) -> Result<&Files, Error> {
        self.files.as_ref().ok_or_else(no_index_file)
    }

    fn load_model_and_index(&self, sources: &Sources) -> Result<(), Error> {
        let old = self.current();
        let refusal = match sources.next_model(&old.retriever, &old.model_files) {
            Ok(Some(successor)) => {
                // Its folder may have blocks of its own. Their watcher reports a failure.
                _ = self.order(Part::Blocklist);
                self.switch_to(successor);
                return Ok(());
            }
            Ok(None) => None,
            Err(error) => Some(error),
        };
        // The catalogue must go on changing while a new model is refused.
        let index = sources.next_index(&old.retriever, &old.model_files);
        let index = index.map(|next| next.into_iter().for_each(|it| self.switch_to(it)));
        refusal.map_or(index, Err)
    }

    fn switch_to(&self, Successor { retriever, model_files, growth }: Successor) {
        self.update(|next| {
            let old = &next.retriever;
            next.index_swaps += u64::from(retriever.index() != old.index());
            next.model_swaps += u64::from(retriever.model_version() != old.model_version());
            next.model_made = model_files.written().unwrap_or(next.model_made);
            (next.model_files, next.growth) = (model_files, Some(Arc::new(growth)));
            // The list may have changed during the load.
            next.retriever = Arc::new(match retriever.listed() == next.listed {
                true => retriever,
                false => retriever.with_listed(next.listed.clone()),
            });
        });
        log_serving(&self.current().retriever);
    }

    fn load_blocklist(&self) -> Result<(), Error> {
        let blocks = &self.files()?.blocks;
        let outcome = blocks.load();
        let names = Arc::new(blocks.names());
        if names != self.current().listed {
            tracing::info!(items = names.len(), "new list of blocked items");
            self.update(|next| {
                next.retriever = Arc::new(next.retriever.with_listed(names.clone()));
                (next.blocked, next.listed) = (Arc::new(next.retriever.blocked()), names);
            });
        }
        outcome
    }

    fn update(&self, change: impl FnOnce(&mut Snapshot)) {
        let _updating = lock(&self.updating);
        let mut next = Snapshot::clone(&self.current());
        change(&mut next);
        // Bound to a name, so that a large index is freed after the lock is released.
        let _old = mem::replace(&mut *lock(&self.current), Arc::new(next));
    }
}

fn log_serving(retriever: &Retriever) {
    let (model, index) = (retriever.model_version(), retriever.index());
    tracing::info!(%model, index = %index.version(), items = index.items().len(), "serving");
}

fn no_index_file() -> Error {
    Error::new(ErrorKind::Setting, "this server was started without an index file")
}
