//! A window of decoded text that moves through a source.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::{MAX_ROW_BYTES, Place, ReadError, ReadErrorKind, Result, Source, excerpt};

const CHUNK_BYTES: usize = 64 << 10;

pub(super) struct Text<'a> {
    source: Source<'a>,
    decoder: Decoder,
    ended: bool,
    window: String,
    /// Where the pending text starts in the window, and its line.
    start: usize,
    line: u64,
}

/// The end of a line and the start of the next, as offsets in the pending text.
#[derive(Clone, Copy)]
pub(super) struct LineEnd {
    pub(super) end: usize,
    pub(super) next: usize,
}

impl<'a> Text<'a> {
    pub(super) fn new(source: Source<'a>, label: Option<&str>) -> Result<Self> {
        let label = label.unwrap_or(UTF_8.name());
        let encoding = Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            ReadError::new(ReadErrorKind::Encoding, format!("unknown encoding {}", excerpt(label)))
        })?;
        // This decoder lets a byte-order mark win.
        let decoder = encoding.new_decoder();
        Ok(Self { source, decoder, ended: false, window: String::new(), start: 0, line: 1 })
    }

    /// What is decoded and not yet consumed.
    #[inline]
    pub(super) fn pending(&self) -> &str {
        &self.window[self.start..]
    }

    /// The line at which the pending text starts.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// Enough of the pending text to tell its format.
    pub(super) fn head(&mut self) -> Result<&str> {
        while self.pending().len() < CHUNK_BYTES && self.fill()? {}
        Ok(self.pending())
    }

    pub(super) fn read_all(&mut self) -> Result<&str> {
        while self.fill()? {}
        Ok(self.pending())
    }

    /// The end of the line that starts at offset `from`, or `None` at the end of the file.
    #[inline]
    pub(super) fn line_from(&mut self, from: usize) -> Result<Option<LineEnd>> {
        let mut scanned = from;
        loop {
            let bytes = self.pending().as_bytes();
            let found = memchr::memchr2(b'\n', b'\r', &bytes[scanned..]);
            let end = found.map_or(bytes.len(), |offset| scanned + offset);
            if end > MAX_ROW_BYTES {
                let what = if from == 0 { "bytes in a line" } else { "bytes after an open quote" };
                return Err(ReadError::limit(what, MAX_ROW_BYTES).at(Place::line(self.line)));
            }
            // One more byte tells a lone CR from CRLF.
            if end + 1 < bytes.len() || self.ended {
                let width = if bytes[end..].starts_with(b"\r\n") { 2 } else { 1 };
                let next = bytes.len().min(end + width);
                return Ok((next > from).then_some(LineEnd { end, next }));
            }
            scanned = end;
            self.fill()?;
        }
    }

    #[inline]
    pub(super) fn consume(&mut self, bytes: usize, lines: u64) {
        self.start += bytes;
        self.line += lines;
    }

    /// Decodes another chunk. False at the end of the file.
    fn fill(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        self.window.drain(..self.start);
        self.start = 0;
        let mut bytes = Vec::with_capacity(CHUNK_BYTES);
        self.source.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut bytes)?;
        self.ended = bytes.len() < CHUNK_BYTES;
        // Decoding touches all the spare room of its output, so the window cannot be that output.
        let room = self.decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut decoded = String::with_capacity(room.unwrap_or_default());
        let (result, _) =
            self.decoder.decode_to_string_without_replacement(&bytes, &mut decoded, self.ended);
        let zero = memchr::memchr(0, decoded.as_bytes());
        self.window.push_str(&decoded[..zero.unwrap_or(decoded.len())]);
        if result == DecoderResult::InputEmpty && zero.is_none() {
            return Ok(true);
        }
        let message = format!(
            "these bytes are not text in {}: give --encoding, such as windows-1252 or utf-16le",
            self.decoder.encoding().name()
        );
        let line = self.line + line_breaks(self.pending());
        Err(ReadError::new(ReadErrorKind::Encoding, message).at(Place::line(line)))
    }
}

/// Counts LF, CRLF and lone CR.
fn line_breaks(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let breaks = memchr::memchr2_iter(b'\n', b'\r', bytes);
    breaks.filter(|&at| !bytes[at..].starts_with(b"\r\n")).count() as u64
}
