//! A linear layer with its bias, its adapter and its new rows, forwards and backwards.

use super::{
    kernels::{Kernels, Layout, Product, Result, Source},
    pass::Pass,
};
use crate::{
    kernel::dropout::Mask,
    models::transformer::{layers::Linear, weights::OUTPUT_BIAS},
};

/// A matrix that gives some of a layer's outputs.
struct Factor<'a, K: Kernels> {
    /// `[outputs, inputs]`
    matrix: Source<'a, K>,
    /// Its number, if it is trained.
    trained: Option<usize>,
    inputs: usize,
    outputs: usize,
    /// Where its results are.
    results: Layout,
}

struct Factors<'a, K: Kernels> {
    base: Factor<'a, K>,
    new_rows: Option<Factor<'a, K>>,
    /// The second takes the first one's results.
    adapter: Option<[Factor<'a, K>; 2]>,
}

impl<'a, K: Kernels> Pass<'a, K> {
    /// What a matmul takes of `values`.
    pub fn operand(&self, values: K::Buffer) -> Result<K::Buffer> {
        Ok(self.kernels.rounded(&values)?.unwrap_or(values))
    }

    /// `x` is an [operand](Self::operand).
    pub fn linear(&self, layer: &Linear, x: &K::Buffer) -> Result<K::Buffer> {
        let Factors { base, new_rows, adapter } = self.factors(layer);
        let mut y = None;
        for factor in [Some(base), new_rows].into_iter().flatten() {
            self.add_product(&factor, x, &mut y)?;
        }
        if let Some([a, b]) = adapter {
            self.add_product(&b, &self.thin(&a, x)?, &mut y)?;
        }
        let y = y.expect("a product has been added");
        match self.bias_name(layer) {
            Some(bias) => self.kernels.combine(&y, Mask::NONE, Some(self.weights.values(&bias))),
            None => Ok(y),
        }
    }

    /// From the gradient of the result, adds those of the weights, and that of `x` to `of_x`.
    pub fn linear_back(
        &mut self,
        layer: &Linear,
        x: &K::Buffer,
        gradient: K::Buffer,
        of_x: &mut Option<K::Buffer>,
    ) -> Result {
        if let Some(bias) = self.bias_name(layer) {
            self.add_columns(&bias, &gradient)?;
        }
        let gradient = &self.operand(gradient)?;
        let Factors { base, new_rows, adapter } = self.factors(layer);
        for factor in [Some(base), new_rows].into_iter().flatten() {
            self.product_back(factor, x, gradient, of_x)?;
        }
        if let Some([a, b]) = adapter {
            // It is cheaper to compute again than to keep.
            let (thin, mut of_thin) = (self.thin(&a, x)?, None);
            self.product_back(b, &thin, gradient, &mut of_thin)?;
            let of_thin = self.operand(of_thin.expect("a product has been added"))?;
            self.product_back(a, x, &of_thin, of_x)?;
        }
        Ok(())
    }

    fn bias_name(&self, layer: &Linear) -> Option<String> {
        let is_output = std::ptr::eq(layer, &self.network.output);
        let name = || if is_output { OUTPUT_BIAS.into() } else { format!("{}.bias", layer.name) };
        layer.bias.is_some().then(name)
    }

    fn factors(&self, layer: &Linear) -> Factors<'a, K> {
        let name = match std::ptr::eq(layer, &self.network.output) {
            true => super::weights::table_of(self.network, None).into(),
            false => layer.weight_name(),
        };
        let (weights, weight) = (self.weights, &self.weights.tensors[&name]);
        let [outputs, inputs] = [weight.shape[0], weight.shape[1]];
        let results = Layout::rows_of(outputs);
        let trained = |number: usize, inputs, results| {
            let matrix = weights.trained[number].operand();
            let outputs = K::length(matrix) / inputs;
            Factor {
                matrix: Source::Buffer(matrix),
                trained: Some(number),
                inputs,
                outputs,
                results,
            }
        };
        let first = self.network.stored.new_tokens.start;
        let new_rows =
            weight.new_rows.map(|rows| trained(rows, inputs, Layout { first, ..results }));
        let adapter = weight.adapter.map(|[a, b]| {
            let rank = K::length(&weights.trained[a].values) / inputs;
            [trained(a, inputs, Layout::rows_of(rank)), trained(b, rank, results)]
        });
        let (matrix, trained) = (weights.operand(&name), weights.number(&name));
        Factors { base: Factor { matrix, trained, inputs, outputs, results }, new_rows, adapter }
    }

    /// What an adapter's second matrix takes.
    fn thin(&self, first: &Factor<K>, x: &K::Buffer) -> Result<K::Buffer> {
        let mut thin = None;
        self.add_product(first, x, &mut thin)?;
        self.operand(thin.expect("a product has been added"))
    }

    fn add_product(&self, factor: &Factor<K>, x: &K::Buffer, y: &mut Option<K::Buffer>) -> Result {
        let &Factor { matrix, inputs, outputs, results, .. } = factor;
        let product = Product {
            rows: K::length(x) / inputs,
            columns: outputs,
            terms: inputs,
            left: (x, Layout::rows_of(inputs)),
            right: (matrix, Layout::rows_of(inputs)),
            output: results,
            accumulates: y.is_some(),
        };
        self.multiply_into(product, y)
    }

    fn product_back(
        &mut self,
        factor: Factor<K>,
        x: &K::Buffer,
        gradient: &K::Buffer,
        of_x: &mut Option<K::Buffer>,
    ) -> Result {
        let Factor { matrix, trained, inputs, outputs, results } = factor;
        let (rows, by_input) = (K::length(x) / inputs, Layout::rows_of(inputs));
        if let Some(number) = trained {
            let of_matrix = Product {
                rows: outputs,
                columns: inputs,
                terms: rows,
                left: (gradient, results.transposed()),
                right: (Source::Buffer(x), by_input.transposed()),
                output: by_input,
                accumulates: true,
            };
            self.kernels.multiply(of_matrix, &mut self.gradients[number])?;
        }
        let product = Product {
            rows,
            columns: inputs,
            terms: outputs,
            left: (gradient, results),
            right: (matrix, by_input.transposed()),
            output: by_input,
            accumulates: of_x.is_some(),
        };
        self.multiply_into(product, of_x)
    }

    fn multiply_into(&self, product: Product<K>, sum: &mut Option<K::Buffer>) -> Result {
        let output = match sum {
            Some(output) => output,
            None => sum.insert(self.kernels.allocate(product.rows * product.columns)?),
        };
        self.kernels.multiply(product, output)
    }
}
