//! Progress on standard error. A terminal gets a bar, and a log file gets a line now and then.

use std::{
    io::{self, Write},
    thread,
    time::Duration,
};

use indicatif::{HumanDuration, ProgressBar, ProgressFinish, ProgressStyle, WeakProgressBar};

const BETWEEN_LINES: Duration = Duration::from_secs(15);

/// Shows `message` and the time spent until it is dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    styled(ProgressBar::new_spinner(), "{spinner} {msg} {elapsed}").with_message(message)
}

/// A bar over `total` units of work, shown until it is dropped.
#[cfg(feature = "train")]
pub fn bar(message: &'static str, total: u64) -> ProgressBar {
    styled(ProgressBar::new(total), "{msg} {wide_bar} {percent}%, {eta} left").with_message(message)
}

/// Returns a callback that takes the work done and the total, and shows a bar until it is dropped.
#[cfg(feature = "train")]
pub fn follower(message: &'static str) -> impl FnMut(usize, usize) {
    let bar = bar(message, 1);
    move |done, total| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    }
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if bar.is_hidden() {
        let bar = bar.downgrade();
        // Work that cannot have a thread for this goes on without its lines.
        _ = thread::Builder::new().name("progress".into()).spawn(move || print_lines(&bar));
    } else {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

/// Prints a line of progress now and then, until the bar is dropped.
fn print_lines(bar: &WeakProgressBar) {
    loop {
        thread::sleep(BETWEEN_LINES);
        let Some(bar) = bar.upgrade() else { return };
        let state = match (bar.position(), bar.length()) {
            (done @ 1.., Some(total @ 1..)) => {
                format!("{}% done, {} left", 100 * done / total, HumanDuration(bar.eta()))
            }
            _ => format!("{} so far", HumanDuration(bar.elapsed())),
        };
        _ = writeln!(io::stderr(), "{}, {state}", bar.message());
    }
}
