//! The weights on the device, with their optimiser.

use burn::{
    module::{Module, ModuleDisplay, ModuleMapper, ModuleVisitor, Param},
    tensor::Tensor,
};

use super::adamw::{AdamW, State};
use crate::{Error, models::tensors::zeros};

/// Burn's `ModuleOptimizer` keys its state by random numbers, and restores it on the default
/// device. Kept here, the state is saved with the weights in one file, which is replaced at once.
#[derive(Module, Debug)]
pub(super) struct Learner<M: Module> {
    pub network: M,
    /// One for each of the network's weights, in the order in which they are visited.
    moments: Vec<Moments>,
}

/// Adam's running means of a weight's gradient and of its square, flattened.
#[derive(Module, Debug)]
struct Moments {
    first: Param<Tensor<1>>,
    second: Param<Tensor<1>>,
}

impl Moments {
    fn new(first: Tensor<1>, second: Tensor<1>) -> Self {
        Self { first: Param::from_tensor(first), second: Param::from_tensor(second) }
    }
}

/// For each of a network's weights, in the order in which they are visited, its flattened gradient
/// if the loss depends on it.
#[derive(Default)]
pub(super) struct Gradients(pub Vec<Option<Tensor<1>>>);

impl Gradients {
    pub fn take(all: burn::tensor::Gradients, network: &impl Module) -> Self {
        struct Collect(burn::tensor::Gradients, Vec<Option<Tensor<1>>>);

        impl ModuleVisitor for Collect {
            fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
                self.1.push(param.val().grad_remove(&mut self.0).map(flat));
            }
        }
        let mut collect = Collect(all, Vec::new());
        network.visit(&mut collect);
        Self(collect.1)
    }

    pub fn add(&mut self, other: Self) {
        self.0.resize(other.0.len(), None);
        for (sum, part) in self.0.iter_mut().zip(other.0) {
            *sum = sum.take().into_iter().chain(part).reduce(|sum, part| sum + part);
        }
    }
}

/// The same weights as the start of another graph, which another thread can differentiate.
pub(super) fn detached<M: Module>(network: &M) -> M {
    struct Detach;

    impl ModuleMapper for Detach {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            param.map(|weight| weight.inner().autodiff().require_grad())
        }
    }
    network.clone().map(&mut Detach)
}

impl<M: Module + ModuleDisplay> Learner<M> {
    pub fn new(network: M) -> Self {
        let zero = |weight: &Tensor<1>| zeros(weight.dims(), &weight.device());
        let weights = flatten(&network);
        let moments = weights.iter().map(|weight| Moments::new(zero(weight), zero(weight)));
        Self { moments: moments.collect(), network }
    }

    /// Takes a step after the `done` before it.
    pub fn update(&mut self, optimizer: &AdamW, gradients: Gradients, rate: f64, done: usize) {
        let old = std::mem::take(&mut self.moments).into_iter();
        let gradients = gradients.0.into_iter();
        let mut update = Update { optimizer, gradients, rate, done, old, new: Vec::new() };
        self.network = self.network.clone().map(&mut update);
        self.moments = update.new;
    }

    /// Whether every weight and moment is finite, and its square too.
    pub fn is_finite(&self) -> Result<bool, Error> {
        let squares = flatten(self).into_iter().map(|values| values.square().sum());
        let sums = Tensor::cat(squares.collect(), 0).try_into_vec_as::<f32>();
        Ok(sums.map_err(Error::device)?.iter().all(|sum| sum.is_finite()))
    }
}

/// Each parameter's values, outside autodiff.
fn flatten(module: &impl Module) -> Vec<Tensor<1>> {
    struct Collect(Vec<Tensor<1>>);

    impl ModuleVisitor for Collect {
        fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
            self.0.push(flat(param.val()));
        }
    }
    let mut collect = Collect(Vec::new());
    module.visit(&mut collect);
    collect.0
}

fn flat<const D: usize>(tensor: Tensor<D>) -> Tensor<1> {
    let size: usize = tensor.dims().iter().product();
    tensor.inner().reshape([size])
}

struct Update<'a> {
    optimizer: &'a AdamW,
    gradients: std::vec::IntoIter<Option<Tensor<1>>>,
    rate: f64,
    done: usize,
    old: std::vec::IntoIter<Moments>,
    new: Vec<Moments>,
}

impl ModuleMapper for Update<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let Some(moments) = self.old.next() else { return param };
        let Some(gradient) = self.gradients.next().flatten() else {
            self.new.push(moments);
            return param;
        };
        // Consumed, so that the backend can update them in place.
        let [first, second] =
            [moments.first, moments.second].map(|param| param.consume().1.inner());
        param.map(|weight| {
            let (shape, state) = (weight.dims(), State { weight: flat(weight), first, second });
            let State { weight, first, second } =
                self.optimizer.step(state, gradient, self.rate, self.done);
            self.new.push(Moments::new(first, second));
            weight.reshape(shape).autodiff().require_grad()
        })
    }
}
