//! A running server with a small catalogue, and ways to call it.

use std::{
    fs,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use burn_static::{
    Backend, Catalog, Index,
    retrieve::Retriever,
    serve::{RunningServer, Server},
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::model::Echo;

pub const TOKEN: &str = "open-sesame";
pub const ADMIN_TOKEN: &str = "back-door";
/// Only a test that is about to fail waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub const ROWS: &str = "kettle,3 1 2,Red kettle,20.5
mug,0 2 2,<b>Red</b> mug,3
jug,3 0 1,Blue jug,8
7,1 1 1,Tray,12
";
/// Without the jug, and with a vase.
pub const NEWER_ROWS: &str = "kettle,3 1 2,Red kettle,20.5
mug,0 2 2,<b>Red</b> mug,3
vase,5 0 0,Vase,9
";

pub fn index_of(rows: &str) -> Index {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("items.csv");
    fs::write(&path, format!("item_id,semantic_id,title,price\n{rows}")).unwrap();
    Index::build(&Catalog::read(path).unwrap()).unwrap()
}

pub fn retriever(model: &Echo, index: &Index) -> Retriever {
    Retriever::new(model.clone(), index, &Backend::default().device().unwrap()).unwrap()
}

pub fn query(last: &str) -> Value {
    json!({"history": [last]})
}

pub fn names(answer: &Value) -> Vec<&str> {
    let hits = answer["hits"].as_array().unwrap_or_else(|| panic!("no hits in {answer}"));
    hits.iter().map(|hit| hit["item"].as_str().unwrap()).collect()
}

#[track_caller]
pub fn eventually(holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(5));
    }
}

pub struct Shop {
    pub server: RunningServer,
    pub model: Echo,
    pub client: Client,
    pub folder: Arc<TempDir>,
}

impl Shop {
    /// With both tokens and an index file.
    pub fn open() -> Self {
        Self::with(|server| server)
    }

    pub fn with(settings: impl FnOnce(Server) -> Server) -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        index_of(ROWS).save(folder.path().join("index.bsi")).unwrap();
        Self::in_folder(folder, settings)
    }

    pub fn with_memory(bytes: usize) -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        index_of(ROWS).save(folder.path().join("index.bsi")).unwrap();
        Self::serving(folder, "index.bsi", |retriever| Server::new(retriever.with_memory(bytes)))
    }

    /// A replica, or the same server after a restart.
    pub fn in_folder(folder: Arc<TempDir>, settings: impl FnOnce(Server) -> Server) -> Self {
        Self::serving(folder, "index.bsi", |retriever| settings(Server::new(retriever)))
    }

    pub fn serving(
        folder: Arc<TempDir>,
        index: &str,
        server: impl FnOnce(Retriever) -> Server,
    ) -> Self {
        let (model, file) = (Echo::default(), folder.path().join(index));
        let server = server(retriever(&model, &Index::open(&file).unwrap()));
        let server = server
            .index_file(file)
            .token(TOKEN)
            .admin_token(ADMIN_TOKEN)
            .start("127.0.0.1:0")
            .unwrap();
        Self { client: Client::of(&server), server, model, folder }
    }

    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Sends a query, and returns once the paused model has it.
    pub fn occupy(&self, last: &str) -> Pending {
        self.occupy_with(&query(last))
    }

    pub fn occupy_with(&self, body: &Value) -> Pending {
        let (before, pending) = (self.model.batches().len(), self.client.begin(body));
        eventually(|| self.model.batches().len() > before);
        pending
    }

    /// Sends a request, and returns once `waiting` queries are in the queue.
    pub fn enqueue(&self, body: &Value, waiting: usize) -> Pending {
        let pending = self.client.begin(body);
        eventually(|| self.client.metric("queue_length") == waiting as f64);
        pending
    }
}

#[derive(Clone, Copy)]
pub struct Client {
    pub address: SocketAddr,
    pub authorization: Option<&'static str>,
}

impl Client {
    pub fn of(server: &RunningServer) -> Self {
        Self { address: server.address(), authorization: Some("Bearer back-door") }
    }

    pub fn request(&self, method: &str, path: &str) -> ureq::Request {
        let url = format!("http://{}{path}", self.address);
        let request = ureq::request(method, &url).timeout(PATIENCE);
        self.authorization.into_iter().fold(request, |to, value| to.set("Authorization", value))
    }

    pub fn get(&self, path: &str) -> Reply {
        Reply::of(self.request("GET", path).call())
    }

    pub fn post(&self, path: &str, body: impl ToString) -> Reply {
        Reply::of(self.request("POST", path).send_string(&body.to_string()))
    }

    pub fn ask(&self, body: &Value) -> Value {
        self.post("/retrieve", body).ok()
    }

    pub fn info(&self) -> Value {
        self.get("/info").ok()
    }

    pub fn metric(&self, series: &str) -> f64 {
        let (text, start) = (self.get("/metrics").text(), format!("burn_static_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }

    /// Connects and sends these bytes.
    pub fn raw(&self, text: &str) -> Pending {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        Pending(stream)
    }

    /// Sends `POST /retrieve` with one more header, and what there is of its body.
    pub fn raw_post(&self, header: &str, body: &str) -> Pending {
        let head = "POST /retrieve HTTP/1.1\r\nHost: shop\r\nConnection: close";
        self.raw(&format!("{head}\r\nAuthorization: Bearer {TOKEN}\r\n{header}\r\n\r\n{body}"))
    }

    pub fn begin(&self, body: &Value) -> Pending {
        let body = body.to_string();
        self.raw_post(&format!("Content-Length: {}", body.len()), &body)
    }
}

/// A request whose response has not been read. Dropping it hangs up.
pub struct Pending(pub TcpStream);

impl Pending {
    /// Everything until the server closes the connection.
    pub fn rest(mut self) -> String {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        text
    }

    pub fn finish(self) -> Reply {
        Reply::of(Ok(self.rest().parse().unwrap()))
    }
}

pub struct Reply {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn of(outcome: Result<ureq::Response, ureq::Error>) -> Self {
        let response = ureq::OrAnyStatus::or_any_status(outcome).unwrap();
        let header = |name: String| (response.header(&name).unwrap().to_owned(), name);
        let headers = response.headers_names().into_iter().map(header).collect();
        let (status, mut body) = (response.status(), Vec::new());
        response.into_reader().read_to_end(&mut body).unwrap();
        Self { status, headers, body }
    }

    pub fn header(&self, wanted: &str) -> Option<&str> {
        self.headers.iter().find(|(_, name)| name == wanted).map(|(value, _)| value.as_str())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        assert_eq!(self.header("content-type"), Some("application/json"));
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        self.json(200)
    }

    #[track_caller]
    pub fn refused(&self, status: u16, field: Option<&str>, reason: &str) {
        let body = self.json(status);
        assert_eq!(body["field"].as_str(), field, "{body}");
        assert!(body["error"].as_str().unwrap().contains(reason), "{body}");
    }
}
