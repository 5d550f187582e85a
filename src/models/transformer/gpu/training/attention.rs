//! Attention's launches: one forwards, and two backwards.

use super::{GpuArray, GpuKernels};
use crate::{
    kernel::cube::training::{self as cube, Training},
    models::transformer::training::kernels::{Attended, Attending, Kernels, Projected, Result},
};

impl GpuKernels {
    pub(super) fn launch_attention(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
    ) -> Result<Attended<Self>> {
        let Projected { queries, keys, values } = heads;
        let count = queries.length / attending.heads.dim;
        let (output, statistics) = (self.allocate(queries.length)?, self.allocate(2 * count)?);
        let bias = attending.bias.unwrap_or(queries);
        let buffers = [
            &attending.spans.words,
            &bias.buffer,
            &queries.buffer,
            &keys.buffer,
            &values.buffer,
            &output.buffer,
            &statistics.buffer,
        ];
        self.launch(
            Training::Attend(scalars_of(attending, false), buffers),
            cube::Attending::workgroups(count),
        );
        Ok(Attended { output, statistics })
    }

    pub(super) fn launch_attention_back(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
        attended: Attended<Self>,
        gradient: &GpuArray,
        of_bias: Option<&mut GpuArray>,
    ) -> Result<Projected<Self>> {
        let of = Projected::<Self> {
            // The kernel reads the output, and then writes over it.
            queries: attended.output,
            keys: self.allocate(heads.keys.length)?,
            values: self.allocate(heads.values.length)?,
        };
        let (scalars, spans) = (scalars_of(attending, of_bias.is_some()), &attending.spans.words);
        let bias = attending.bias.unwrap_or(&heads.queries);
        let inputs: [&GpuArray; 7] = [
            bias,
            &heads.queries,
            &heads.keys,
            &heads.values,
            &of.queries,
            gradient,
            &attended.statistics,
        ];
        let [bias, queries, keys, values, output, gradient, statistics] =
            inputs.map(|it| &it.buffer);
        let of_bias = &of_bias.as_deref().unwrap_or(&*self.spare).buffer;
        let workgroups =
            |of: &GpuArray| cube::Attending::workgroups(of.length / attending.heads.dim);

        let buffers = [spans, bias, queries, keys, values, output, gradient, statistics, of_bias];
        self.launch(Training::AttendBackToQueries(scalars, buffers), workgroups(&of.queries));
        let buffers = [
            spans,
            bias,
            queries,
            keys,
            values,
            gradient,
            statistics,
            &of.keys.buffer,
            &of.values.buffer,
        ];
        self.launch(Training::AttendBackToKeys(scalars, buffers), workgroups(&of.keys));
        Ok(of)
    }
}

fn scalars_of(attending: &Attending<GpuKernels>, trains_bias: bool) -> cube::Attending {
    let Attending { spans, heads, bias, mask } = attending;
    cube::Attending {
        query_rows: spans.query_rows as u32,
        key_rows: spans.key_rows as u32,
        query_heads: heads.queries as u32,
        key_heads: heads.key_values as u32,
        dim: heads.dim as u32,
        scale: heads.scale.to_bits(),
        of_keys: 2 * spans.query_rows as u32,
        buckets: spans.buckets_at() as u32,
        reach: spans.reach as u32,
        biases: bias.map_or(0, |bias| bias.length as u32),
        trains_bias: trains_bias.into(),
        mask: (*mask).into(),
    }
}
