//! The step as one opaque operation in the queue of Burn's fusion.

use std::{cell::RefCell, marker::PhantomData};

use burn_fusion::{
    ExecutionError, Fusion, FusionBackend, FusionHandle,
    custom::{CustomOpIr, HandleContainer, Operation, OperationIr, StreamId, TensorIr},
};

use super::extension::{StepInputs, StepOps, StepOutputs};
use crate::kernel::{
    operands::{Inputs, Outputs},
    plan::Plan,
};

#[derive(Debug)]
struct QueuedStep<B> {
    inputs: Inputs<TensorIr, TensorIr>,
    outputs: Vec<TensorIr>,
    plan: Plan,
    backend: PhantomData<B>,
}

impl<B: FusionBackend + StepOps> Operation<B::FusionRuntime> for QueuedStep<B> {
    fn execute(
        &self,
        handles: &mut HandleContainer<FusionHandle<B::FusionRuntime>>,
    ) -> Result<(), ExecutionError> {
        let handles = RefCell::new(handles);
        let inputs = self.inputs.as_ref().map(
            |ints| handles.borrow_mut().get_int_tensor::<B>(ints),
            |floats| handles.borrow_mut().get_float_tensor::<B>(floats),
        );
        let ids = RefCell::new(self.outputs.iter().map(|output| output.id));
        let next_id = || ids.borrow_mut().next().expect("both follow one plan");
        B::beam_step(StepInputs(inputs), self.plan).0.map(
            |ints| handles.borrow_mut().register_int_tensor::<B>(&next_id(), ints),
            |floats| handles.borrow_mut().register_float_tensor::<B>(&next_id(), floats),
        );
        Ok(())
    }
}

impl<B: FusionBackend + StepOps> StepOps for Fusion<B> {
    fn beam_step(StepInputs(inputs): StepInputs<Self>, plan: Plan) -> StepOutputs<Self> {
        let client = inputs.nodes.client.clone();
        // Only a tensor's last use may free it, so `execute` must fetch them in this same order.
        let inputs = inputs.map(|ints| ints.into_ir(), |floats| floats.into_ir());
        let earlier = inputs.found.as_ref().map_or(0, |found| found.shape[1]);
        let outputs = Outputs::allocate(&plan, earlier, |shape, dtype| {
            TensorIr::uninit(client.create_empty_handle(), shape, dtype)
        });

        let list = RefCell::new(Vec::new());
        let push = |tensor: TensorIr| list.borrow_mut().push(tensor);
        inputs.clone().map(push, push);
        let read = list.take();
        let layout = outputs.map(push, push);
        let written = list.take();

        let description = OperationIr::Custom(CustomOpIr::new("beam_step", &read, &written));
        let step = QueuedStep::<B> { inputs, outputs: written, plan, backend: PhantomData };
        let results =
            RefCell::new(client.register(StreamId::current(), description, step).into_iter());
        let next = |()| results.borrow_mut().next().expect("there is one for each output");
        StepOutputs(layout.map(next, next))
    }
}
