//! A window of decoded text that moves through a source.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{MAX_ROW_BYTES, Place, ReadError, ReadErrorKind, ReadWarning, Source, excerpt};

const CHUNK_BYTES: usize = 64 << 10;

pub(super) struct Text<'a> {
    source: Source<'a>,
    /// `None` while the file has declared nothing and has been valid UTF-8.
    decoder: Option<Decoder>,
    undecoded: Vec<u8>,
    saw_non_ascii: bool,
    /// The line at which Windows-1252 was assumed.
    guessed_at: Option<u64>,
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
    pub(super) fn new(source: Source<'a>, label: Option<&str>) -> Result<Self, ReadError> {
        let known = |label: &str| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                let message = format!("unknown encoding {}", excerpt(label));
                ReadError::new(ReadErrorKind::Encoding, message)
            })
        };
        let marked = Encoding::for_bom(source.head()).map(|(encoding, _)| encoding);
        let given = label.map(known).transpose()?;
        let encoding = marked.or(given).or_else(|| unmarked_utf16(source.head()));
        Ok(Self {
            source,
            decoder: encoding.map(Encoding::new_decoder_with_bom_removal),
            undecoded: Vec::new(),
            saw_non_ascii: false,
            guessed_at: None,
            ended: false,
            window: String::new(),
            start: 0,
            line: 1,
        })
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
    pub(super) fn head(&mut self) -> Result<&str, ReadError> {
        while self.pending().len() < CHUNK_BYTES && self.fill()? {}
        Ok(self.pending())
    }

    pub(super) fn read_all(&mut self) -> Result<&str, ReadError> {
        while self.fill()? {}
        Ok(self.pending())
    }

    /// The end of the line that starts at offset `from`, or `None` at the end of the file.
    #[inline]
    pub(super) fn line_from(&mut self, from: usize) -> Result<Option<LineEnd>, ReadError> {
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

    pub(super) fn into_warning(self) -> Option<ReadWarning> {
        let message = "not UTF-8, so read as Windows-1252; --encoding chooses another";
        self.guessed_at.map(|line| ReadWarning::new(Place::line(line), message))
    }

    /// Decodes another chunk. False at the end of the file.
    fn fill(&mut self) -> Result<bool, ReadError> {
        if self.ended {
            return Ok(false);
        }
        self.window.drain(..self.start);
        self.start = 0;
        let old_len = self.window.len();
        let mut bytes = std::mem::take(&mut self.undecoded);
        bytes.reserve(CHUNK_BYTES);
        let count = self.source.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut bytes)?;
        self.ended = count < CHUNK_BYTES;
        if self.decoder.is_none() {
            self.take_utf8(&mut bytes)?;
        }
        if self.decoder.is_some() {
            self.decode(&bytes)?;
            bytes.clear();
        }
        self.undecoded = bytes;
        if let Some(offset) = memchr::memchr(0, &self.window.as_bytes()[old_len..]) {
            self.window.truncate(old_len + offset);
            return Err(self.fault("expected text in UTF-8 or UTF-16, got a zero byte"));
        }
        Ok(true)
    }

    /// Moves the valid start of `bytes` to the window, and turns to Windows-1252 if the rest is
    /// more than a character that the chunk's end has cut.
    fn take_utf8(&mut self, bytes: &mut Vec<u8>) -> Result<(), ReadError> {
        let (valid, is_invalid) = match str::from_utf8(bytes) {
            Ok(valid) => (valid, false),
            Err(error) => (
                str::from_utf8(&bytes[..error.valid_up_to()]).unwrap_or_default(),
                self.ended || error.error_len().is_some(),
            ),
        };
        self.saw_non_ascii |= !valid.is_ascii();
        self.window.push_str(valid);
        let taken = valid.len();
        bytes.drain(..taken);
        if is_invalid && self.saw_non_ascii {
            return Err(self.fault("not UTF-8, though earlier text is: mend it or give --encoding"));
        }
        if is_invalid {
            self.guessed_at = Some(self.last_line());
            self.decoder = Some(WINDOWS_1252.new_decoder_without_bom_handling());
        }
        Ok(())
    }

    fn decode(&mut self, bytes: &[u8]) -> Result<(), ReadError> {
        if let Some(line) = self.guessed_at.filter(|_| !is_western(bytes)) {
            let message = "neither UTF-8 throughout nor likely to be Windows-1252: give --encoding";
            return Err(ReadError::new(ReadErrorKind::Encoding, message).at(Place::line(line)));
        }
        let Some(decoder) = &mut self.decoder else { return Ok(()) };
        // Decoding touches all the spare room of its output, so the window cannot be that output.
        let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut decoded = String::with_capacity(room.unwrap_or_default());
        let (result, _) =
            decoder.decode_to_string_without_replacement(bytes, &mut decoded, self.ended);
        let encoding = decoder.encoding().name();
        self.window.push_str(&decoded);
        match result {
            DecoderResult::InputEmpty => Ok(()),
            _ => Err(self.fault(&format!("expected text in {encoding}, got other bytes"))),
        }
    }

    fn last_line(&self) -> u64 {
        self.line + line_breaks(self.pending())
    }

    fn fault(&self, message: &str) -> ReadError {
        ReadError::new(ReadErrorKind::Encoding, message).at(Place::line(self.last_line()))
    }
}

/// Counts LF, CRLF and lone CR.
pub(super) fn line_breaks(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let breaks = memchr::memchr2_iter(b'\n', b'\r', bytes);
    breaks.filter(|&at| !bytes[at..].starts_with(b"\r\n")).count() as u64
}

/// Digits and punctuation put a zero in one byte of each pair.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side: usize| head.chunks_exact(2).filter(|pair| pair[side] == 0).count();
    let is_mostly = |side: usize| zeros(side) * 8 > head.len() && zeros(side) > 8 * zeros(1 - side);
    is_mostly(1).then_some(UTF_16LE).or(is_mostly(0).then_some(UTF_16BE))
}

/// Western text has its accents one or two at a time, and they rarely happen to form UTF-8.
fn is_western(bytes: &[u8]) -> bool {
    bytes.split(u8::is_ascii).all(|run| run.len() < 4)
        && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
}
