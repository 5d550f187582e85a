//! What a server does only on a GPU.

use std::{
    sync::{Arc, Condvar, Mutex},
    thread,
    time::Duration,
};

use burn::tensor::Tensor;
use burn_static::{
    Catalog, ErrorKind, Index, Model, ModelError, Step,
    retrieve::{InputKind, Query, QueryError, Retriever, Servable},
    serve::Server,
};
use serde_json::json;

use crate::{counting::alone_on_each_gpu, failure::assert_fails};

/// The search of `first` goes on only once the input of `second` has been made.
#[derive(Clone, Default)]
struct Waits(Arc<(Mutex<Vec<String>>, Condvar)>);

impl Waits {
    fn note(&self, event: String) {
        self.0.0.lock().unwrap().push(event);
        self.0.1.notify_all();
    }

    fn until(&self, event: &str) -> Result<(), ModelError> {
        let (events, is_absent) =
            (self.0.0.lock().unwrap(), |all: &mut Vec<String>| !all.iter().any(|it| it == event));
        let waited =
            self.0.1.wait_timeout_while(events, Duration::from_secs(60), is_absent).unwrap().1;
        if waited.timed_out() { Err(format!("no {event}").into()) } else { Ok(()) }
    }
}

impl Model<String> for Waits {
    type State = ();

    fn start(&self, queries: &[String]) -> Result<(), ModelError> {
        self.note(format!("search of {}", queries[0]));
        if queries[0] == "first" { self.until("input of second") } else { Ok(()) }
    }

    fn logits(&self, _: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
        Ok(Tensor::zeros([step.rows(), 2], step.index().device()))
    }
}

impl Servable for Waits {
    type Input = String;

    const INPUT: InputKind = InputKind::Text;

    fn input(&self, query: &Query, _: &Index) -> Result<String, QueryError> {
        let text = query.text.clone().unwrap();
        self.note(format!("input of {text}"));
        Ok(text)
    }
}

fn index() -> Index {
    Index::build(&Catalog::from_ids([[0], [1]]).unwrap()).unwrap()
}

#[test]
fn the_next_query_is_tokenised_once_and_while_the_device_works() {
    alone_on_each_gpu(|path| {
        let model = Waits::default();
        let retriever = Retriever::new(model.clone(), &index(), &path.device).unwrap();
        let server = Server::new(retriever).start("127.0.0.1:0").unwrap();
        model.0.0.lock().unwrap().clear();
        let url = format!("http://{}/retrieve", server.address());
        let ask = |text| _ = ureq::post(&url).send_json(json!({"text": text})).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| ask("first"));
            model.until("search of first").unwrap();
            ask("second");
        });
        let events = ["input of first", "search of first", "input of second", "search of second"];
        assert_eq!(*model.0.0.lock().unwrap(), events);
    });
}

/// The new model loads and captures its graphs on the device on which the old one answers.
#[cfg(all(feature = "checkpoints", unix))]
#[test]
fn a_model_is_swapped_while_the_device_answers() {
    use std::{fs, os::unix::fs::symlink};

    use serde_json::Value;

    use crate::checkpoints::Recorded;

    alone_on_each_gpu(|path| {
        let shelf = tempfile::tempdir().unwrap();
        let at = |name: &str| shelf.path().join(name);
        let expected = ["llama", "qwen3"].map(|name| {
            let recorded = Recorded::new(name);
            fs::create_dir(at(name)).unwrap();
            for file in fs::read_dir(&recorded.folder).unwrap().map(Result::unwrap) {
                fs::copy(file.path(), at(name).join(file.file_name())).unwrap();
            }
            let index = Index::build(&Catalog::from_ids(&recorded.ids).unwrap()).unwrap();
            let tokenizer = burn_static::text::Tokenizer::open(at(name)).unwrap();
            tokenizer.label(index).save(at(name).join("index.bsi")).unwrap();
            let retriever = Retriever::open(at(name), None, &path.device).unwrap();
            let answer = retriever.retrieve_one(&Query::from_text("rome").beam(3)).unwrap();
            serde_json::from_str::<Value>(&serde_json::to_string(&answer).unwrap()).unwrap()
        });
        symlink("llama", at("current")).unwrap();
        let device = path.device.clone();
        let server =
            Server::open(at("current"), move |it, index| Retriever::open(it, index, &device));
        // A query waits while the new model's kernels compile, which is slow on a software GPU.
        let server =
            server.unwrap().timeout(Duration::from_secs(3600)).start("127.0.0.1:0").unwrap();
        let url = format!("http://{}/retrieve", server.address());
        let ask = || -> Value {
            let response = ureq::post(&url).send_json(json!({"text": "rome", "beam": 3}));
            response.unwrap().into_json().unwrap()
        };
        assert_eq!(ask(), expected[0]);

        symlink("qwen3", at("next")).unwrap();
        fs::rename(at("next"), at("current")).unwrap();
        thread::scope(|scope| {
            let reload = scope.spawn(|| server.reload().unwrap());
            while !reload.is_finished() {
                assert!(expected.contains(&ask()));
            }
        });
        assert_eq!(ask(), expected[1]);
    });
}

#[cfg(all(feature = "wgpu", feature = "checkpoints", target_os = "linux"))]
#[test]
fn a_lost_device_fails_the_query_and_ends_the_server_with_an_error() {
    use burn::{backend::DispatchDevice, tensor::Device};
    use burn_static::retrieve::Checkpoint;
    use cubecl::wgpu::{Vulkan, WgpuBackend, WgpuDevice, init_setup};

    crate::counting::alone_on_wgpu(|_| {
        // With its API named, it is not the device that the other tests have.
        let own = WgpuDevice::default().on(WgpuBackend::Vulkan);
        let setup = init_setup::<Vulkan>(&own, Default::default());
        let device = Device::new(DispatchDevice::Cube(cubecl::Device::Wgpu(own)));
        let model =
            Checkpoint::open(crate::checkpoints::Recorded::new("mt5").folder, &device).unwrap();
        let index = model.tokenizer().label(index());
        let server = Server::new(Retriever::new(model, &index, &device).unwrap());
        let server = server.start("127.0.0.1:0").unwrap();
        let url = format!("http://{}/retrieve", server.address());
        let status = || match ureq::post(&url).send_json(json!({"text": "rome"})) {
            Ok(response) | Err(ureq::Error::Status(_, response)) => response.status(),
            Err(error) => panic!("{error}"),
        };
        assert_eq!(status(), 200);

        setup.device.destroy();
        assert_eq!(status(), 500);
        let (ended, end) = std::sync::mpsc::channel();
        thread::spawn(move || ended.send(server.run_until_signal()));
        let outcome = end.recv_timeout(Duration::from_secs(60));
        assert_fails(outcome.unwrap(), ErrorKind::Device, "the device is lost");
    });
}
