//! Progress on standard error. `indicatif` draws nothing when that is not a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Shows `message` and the time spent until it is dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    styled(ProgressBar::new_spinner(), "{spinner} {msg} {elapsed}").with_message(message)
}

/// A bar over `total` units of work, shown until it is dropped.
#[cfg(feature = "train")]
pub fn bar(message: &'static str, total: u64) -> ProgressBar {
    styled(ProgressBar::new(total), "{msg} {wide_bar} {percent}%, {eta} left").with_message(message)
}

/// Takes the work that is done and all of it, and shows a bar until it is dropped.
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
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
