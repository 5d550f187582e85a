//! An [`Operation`] as an opaque entry in the queue of Burn's fusion.

use std::{cell::RefCell, marker::PhantomData};

use burn_fusion::{
    ExecutionError, Fusion, FusionBackend, FusionHandle,
    custom::{self, CustomOpIr, HandleContainer, OperationIr, StreamId, TensorIr},
};

use super::{
    extension::{GpuOps, Primitives},
    operation::{Operation, Spec, Tensors},
};

#[derive(Debug)]
struct Queued<B> {
    operation: Operation,
    operands: Tensors<TensorIr, TensorIr>,
    results: Tensors<TensorIr, TensorIr>,
    backend: PhantomData<B>,
}

impl<B: FusionBackend + GpuOps> custom::Operation<B::FusionRuntime> for Queued<B> {
    fn execute(
        &self,
        handles: &mut HandleContainer<FusionHandle<B::FusionRuntime>>,
    ) -> Result<(), ExecutionError> {
        let handles = RefCell::new(handles);
        let operands = self.operands.clone().map(
            |ints| handles.borrow_mut().get_int_tensor::<B>(&ints),
            |floats| handles.borrow_mut().get_float_tensor::<B>(&floats),
        );
        let Primitives(results) = B::run(Primitives(operands), self.operation.clone());
        let handles = handles.into_inner();
        for (ints, name) in results.ints.into_iter().zip(&self.results.ints) {
            handles.register_int_tensor::<B>(&name.id, ints);
        }
        for (floats, name) in results.floats.into_iter().zip(&self.results.floats) {
            handles.register_float_tensor::<B>(&name.id, floats);
        }
        Ok(())
    }
}

impl<B: FusionBackend + GpuOps> GpuOps for Fusion<B> {
    fn run(Primitives(operands): Primitives<Self>, operation: Operation) -> Primitives<Self> {
        let first = operands.ints.first().or(operands.floats.first());
        let first = first.expect("every operation has an operand");
        let client = first.client.clone();
        let specs = operation.results(Spec { shape: first.shape.clone(), dtype: first.dtype });
        let name =
            |Spec { shape, dtype }| TensorIr::uninit(client.create_empty_handle(), shape, dtype);
        let written: Vec<_> = specs.into_iter().map(name).collect();
        // Only a tensor's last use may free it, so `execute` must fetch them in this same order.
        let operands = operands.map(|ints| ints.into_ir(), |floats| floats.into_ir());
        let read = [&operands.ints[..], &operands.floats].concat();
        let description = OperationIr::Custom(CustomOpIr::new("burn_static", &read, &written));

        let (floats, ints) = written.into_iter().partition(|result| result.dtype.is_float());
        let results = Tensors { ints, floats };
        let queued = Queued::<B> { operation, operands, results, backend: PhantomData };
        let results = client.register(StreamId::current(), description, queued);
        let (floats, ints) = results.into_iter().partition(|result| result.dtype.is_float());
        Primitives(Tensors { ints, floats })
    }
}
