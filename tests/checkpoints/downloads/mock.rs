//! A server whose answers a test chooses, and the answers of a sound hub.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    path::Path,
    sync::mpsc,
    thread,
};

use sha1_smol::Sha1;
use sha2::{Digest, Sha256};

pub const COMMIT: &str = "1111111111111111111111111111111111111111";

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    headers: Vec<String>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn file(&self) -> &str {
        self.path.rsplit('/').next().unwrap()
    }

    pub fn is(&self, method: &str, file: &str) -> bool {
        self.method == method && self.file() == file
    }

    pub fn start(&self) -> Option<usize> {
        Some(self.header("Range")?.strip_prefix("bytes=")?.strip_suffix('-')?.parse().unwrap())
    }
}

pub struct Reply {
    status: u16,
    headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
    /// Whether the connection stays open, and silent, after the body.
    stalls: bool,
}

impl Reply {
    pub fn new(status: u16) -> Self {
        Self { status, headers: vec![("Content-Length", "0".into())], body: vec![], stalls: false }
    }

    /// No answer: the server hangs up.
    pub fn nothing() -> Self {
        Self::new(0)
    }

    pub fn with(self, name: &'static str, value: impl ToString) -> Self {
        let mut reply = self.without(name);
        reply.headers.push((name, value.to_string()));
        reply
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| *other != name);
        self
    }

    pub fn with_body(self, body: &[u8]) -> Self {
        Self { body: body.into(), ..self.with("Content-Length", body.len()) }
    }

    /// Sends fewer bytes than it promises.
    pub fn cut(mut self, length: usize) -> Self {
        self.body.truncate(length);
        self
    }

    pub fn stalling(self) -> Self {
        Self { stalls: true, ..self }
    }

    fn bytes(&self, method: &str) -> Vec<u8> {
        if self.status == 0 {
            return vec![];
        }
        let mut head = format!("HTTP/1.1 {} X\r\nConnection: close\r\n", self.status);
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        [head.as_bytes(), b"\r\n", if method == "HEAD" { &[] } else { &self.body }].concat()
    }
}

pub struct Server {
    pub address: String,
    requests: mpsc::Receiver<Request>,
}

impl Server {
    pub fn new(mut answer: impl FnMut(&Request) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("http://{}", listener.local_addr().unwrap());
        let (sender, requests) = mpsc::channel();
        thread::spawn(move || {
            let mut stalled = Vec::new();
            for mut stream in listener.incoming().map(Result::unwrap) {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let headers: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let mut words = headers[0].split(' ').map(String::from);
                let (method, path) = (words.next().unwrap(), words.next().unwrap());
                let request = Request { method, path, headers };
                _ = sender.send(request.clone());
                let reply = answer(&request);
                // The client may hang up on a body that it does not need.
                _ = stream.write_all(&reply.bytes(&request.method));
                if reply.stalls {
                    stalled.push(stream);
                }
            }
        });
        Self { address, requests }
    }

    /// A sound hub, but for its answers to `method` on `file`, which are counted from 0.
    pub fn faulty(
        method: &'static str,
        file: &'static str,
        answer: impl Fn(usize, &Request) -> Reply + Send + 'static,
    ) -> Self {
        let mut count = 0;
        Self::new(move |request| {
            if !request.is(method, file) {
                return sound(request);
            }
            count += 1;
            answer(count - 1, request)
        })
    }

    /// Those since the last call.
    pub fn requests(&self) -> Vec<Request> {
        self.requests.try_iter().collect()
    }

    /// Where each GET of `file` since the last call was to start.
    pub fn starts(&self, file: &str) -> Vec<usize> {
        let gets = self.requests().into_iter().filter(|request| request.is("GET", file));
        gets.map(|request| request.start().unwrap_or(0)).collect()
    }
}

/// A file of a tiny T5 in two shards.
pub fn content(file: &str) -> Option<Vec<u8>> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/t5/data/gated").join(file)).ok()
}

/// The weights are in Git LFS.
pub fn etag(file: &str) -> String {
    let bytes = content(file).unwrap();
    if file.ends_with(".safetensors") {
        return format!("{:x}", Sha256::digest(bytes));
    }
    Sha1::from([format!("blob {}\0", bytes.len()).as_bytes(), &bytes].concat()).digest().to_string()
}

pub fn whole(request: &Request) -> Reply {
    let reply = match content(request.file()) {
        None => Reply::new(404).with("X-Error-Code", "EntryNotFound"),
        Some(bytes) => {
            Reply::new(200).with_body(&bytes).with("ETag", format!("\"{}\"", etag(request.file())))
        }
    };
    reply.with("X-Repo-Commit", COMMIT)
}

pub fn from_byte(start: usize, request: &Request) -> Reply {
    let bytes = content(request.file()).unwrap();
    let range = format!("bytes {start}-{}/{}", bytes.len() - 1, bytes.len());
    Reply::new(206).with("Content-Range", range).with_body(&bytes[start..])
}

pub fn sound(request: &Request) -> Reply {
    request.start().map_or_else(|| whole(request), |start| from_byte(start, request))
}

pub fn redirect(location: &str) -> Reply {
    Reply::new(302).with("Location", location)
}
