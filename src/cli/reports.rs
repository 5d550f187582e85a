//! Telling the user how each file was read.

use burn_static::catalog::{ReadReport, ReadWarning};

/// Warnings are printed at once. The reports wait until the inputs have proved usable.
#[derive(Default)]
pub struct Reports {
    pub warnings: Vec<String>,
    pub files: Vec<ReadReport>,
}

impl Reports {
    pub fn add<'a>(
        &mut self,
        warnings: &[ReadWarning],
        files: impl IntoIterator<Item = &'a ReadReport>,
    ) {
        for warning in warnings {
            eprintln!("warning: {warning}");
            self.warnings.push(warning.to_string());
        }
        self.files.extend(files.into_iter().cloned());
    }

    pub fn print(&self) {
        self.files.iter().for_each(|report| eprintln!("{report}"));
    }
}
