//! A layer's weights, in the order in which the matmul reads them.

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use bytes::BytesMut;
use half::{bf16, f16, slice::HalfFloatSliceExt};

use super::{
    Arena, Block, PANEL, Write,
    balance::Balance,
    quantise::{self, Int8Line},
    tile::{Line, Tiles},
    vectors::InstructionSet,
};
use crate::{kernel::team, pages};

/// Moving one weight, in multiplications.
const PACKING_COST: usize = 32;

/// The type of packed weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    F32,
    F16,
    Bf16,
    /// With a scale for each output.
    Int8,
    /// `Int8` after a [`Balance`]. Such weights share their input with no others.
    BalancedInt8,
}

impl Format {
    pub fn is_int8(self) -> bool {
        matches!(self, Self::Int8 | Self::BalancedInt8)
    }

    /// The smallest that holds each of `values` exactly. So a checkpoint's tensors keep the size that
    /// they have in its files, except where an adapter has changed them.
    pub fn exact_for(values: &[f32]) -> Self {
        const CHUNK: usize = 1024;

        let fits_bf16 =
            |chunk: &[f32]| chunk.iter().fold(0, |any, x| any | x.to_bits()) as u16 == 0;
        let (mut narrow, mut wide) = ([f16::ZERO; CHUNK], [0.0; CHUNK]);
        let fits_f16 = |chunk: &[f32]| {
            narrow[..chunk.len()].convert_from_f32_slice(chunk);
            narrow.convert_to_f32_slice(&mut wide);
            cast_slice::<f32, u32>(chunk) == cast_slice::<f32, u32>(&wide[..chunk.len()])
        };
        if values.chunks(CHUNK).all(fits_bf16) {
            Self::Bf16
        } else if values.chunks(CHUNK).all(fits_f16) {
            Self::F16
        } else {
            Self::F32
        }
    }

    /// A panel's lines, and the bytes of each.
    fn lines(self, inputs: usize) -> (usize, usize) {
        match self {
            Self::F32 => (inputs, 4 * PANEL),
            Self::F16 | Self::Bf16 => (inputs, 2 * PANEL),
            Self::Int8 | Self::BalancedInt8 => (quantise::lines(inputs), size_of::<Int8Line>()),
        }
    }
}

type F32Line = [f32; PANEL];
type F16Line = [f16; PANEL];
type Bf16Line = [[bf16; 2]; PANEL / 2];

/// `[outputs, inputs]` as panels of 16 outputs, each with a line for every input in turn, or in
/// integers for every eight. The last panel is filled up with zeros.
pub(crate) struct Packed {
    pub format: Format,
    pub outputs: usize,
    pub inputs: usize,
    memory: BytesMut,
    pub(super) balance: Option<Balance>,
}

impl Packed {
    /// `values` are in row-major order. There is at least one input.
    pub fn new(values: &[f32], inputs: usize, format: Format, arena: &mut Arena) -> Self {
        let mut packed = Self::zeros(values.len() / inputs, inputs, format, arena);
        let (lines, line_bytes) = format.lines(inputs);
        let panels = packed.memory.chunks_mut(lines * line_bytes);
        let balance = (format == Format::BalancedInt8).then(|| Balance::of(values, inputs));
        let tasks = panels.zip(values.chunks(PANEL * inputs)).collect();
        team::run_all(tasks, team::threads_for(values.len() * PACKING_COST), |(panel, values)| {
            if format.is_int8() {
                quantise::pack(values, inputs, balance.as_ref(), cast_slice_mut(panel));
            } else {
                pack_floats(values.chunks(inputs), panel, format);
            }
        });
        Self { balance, ..packed }
    }

    /// In f32, from `values` that are `[inputs, outputs]`.
    #[cfg(feature = "train")]
    pub fn transposed(values: &[f32], outputs: usize) -> Self {
        /// Panels that are filled together, so that more than a cache line of each row is read.
        const PANELS: usize = 8;

        let inputs = values.len() / outputs;
        let mut packed = Self::zeros(outputs, inputs, Format::F32, &mut Arena::default());
        let lines: &mut [F32Line] = cast_slice_mut(&mut packed.memory);
        let tasks = lines.chunks_mut(PANELS * inputs).enumerate().collect();
        team::run_all(tasks, team::threads_for(values.len() * PACKING_COST), |(task, lines)| {
            for (input, row) in values.chunks(outputs).enumerate() {
                let (whole, rest) = row[task * PANELS * PANEL..].as_chunks();
                for (number, panel) in lines.chunks_mut(inputs).enumerate() {
                    match whole.get(number) {
                        Some(line) => panel[input] = *line,
                        None => panel[input][..rest.len()].copy_from_slice(rest),
                    }
                }
            }
        });
        packed
    }

    /// In f32, the matrix whose inputs are these of its `outputs`, and whose outputs are its inputs.
    #[cfg(feature = "train")]
    pub fn transpose(&self, outputs: std::ops::Range<usize>) -> Self {
        Self::transposed(&self.rows(&Vec::from_iter(outputs.map(|at| at as u32))), self.inputs)
    }

    fn zeros(outputs: usize, inputs: usize, format: Format, arena: &mut Arena) -> Self {
        let (panels, (lines, line_bytes)) = (outputs.div_ceil(PANEL), format.lines(inputs));
        Self {
            format,
            outputs,
            inputs,
            memory: arena.zeros(panels * lines * line_bytes),
            balance: None,
        }
    }

    /// Just these outputs.
    pub fn select(&self, outputs: &[u32]) -> Self {
        let arena = &mut Arena::default();
        if !self.format.is_int8() {
            return Self::new(&self.rows(outputs), self.inputs, self.format, arena);
        }
        // Integers are copied, since rounding them again would change them. Each half of a line, and
        // of the head, has four bytes for each output.
        let mut few = Self::zeros(outputs.len(), self.inputs, self.format, arena);
        let lines: &mut [Int8Line] = cast_slice_mut(&mut few.memory);
        let panels = lines.chunks_mut(quantise::lines(self.inputs));
        for (panel, outputs) in panels.zip(outputs.chunks(PANEL)) {
            for (lane, &output) in outputs.iter().enumerate() {
                let source: &[Int8Line] = cast_slice(self.panels_from(output as usize / PANEL));
                for (to, from) in panel.as_flattened_mut().iter_mut().zip(source.as_flattened()) {
                    to[lane] = from[output as usize % PANEL];
                }
            }
        }
        Self { balance: self.balance.clone(), ..few }
    }

    /// The weights of these outputs, in row-major order.
    pub fn rows(&self, outputs: &[u32]) -> Vec<f32> {
        let mut values = pages::zeros(outputs.len() * self.inputs);
        let threads = team::threads_for(values.len() * PACKING_COST);
        let tasks = values.chunks_mut(self.inputs).zip(outputs).collect();
        team::run_all(tasks, threads, |(row, &output)| self.read_row(output as usize, row));
        values
    }

    fn read_row(&self, output: usize, row: &mut [f32]) {
        fn read<L: Pod>(panel: &[u8], row: &mut [f32], weight: impl Fn(&L) -> f32) {
            row.iter_mut().zip(cast_slice(panel)).for_each(|(value, line)| *value = weight(line));
        }

        assert!(output < self.outputs, "output {output} of {}", self.outputs);
        let (panel, lane) = (self.panels_from(output / PANEL), output % PANEL);
        match self.format {
            Format::F32 => read(panel, row, |line: &F32Line| line[lane]),
            Format::F16 => read(panel, row, |line: &F16Line| line[lane].to_f32()),
            Format::Bf16 => read(panel, row, |line: &Bf16Line| line[lane % 8][lane / 8].to_f32()),
            Format::Int8 | Format::BalancedInt8 => {
                quantise::unpack(cast_slice(panel), lane, self.balance.as_ref(), row);
            }
        }
    }

    fn panels_from(&self, panel: usize) -> &[u8] {
        let (lines, line_bytes) = self.format.lines(self.inputs);
        &self.memory[panel * lines * line_bytes..]
    }

    /// Multiplies on this thread. `bias` is that of all outputs.
    pub fn multiply(&self, block: &mut Block, bias: Option<&[f32]>, write: Write) {
        self.multiply_with(InstructionSet::best(), block, bias, write);
    }

    pub(super) fn multiply_with(
        &self,
        set: InstructionSet,
        block: &mut Block,
        bias: Option<&[f32]>,
        write: Write,
    ) {
        match self.format {
            Format::F32 => set.run(self.tiles::<F32Line>(block, bias, write)),
            Format::F16 => set.run(self.tiles::<F16Line>(block, bias, write)),
            Format::Bf16 => set.run(self.tiles::<Bf16Line>(block, bias, write)),
            Format::Int8 | Format::BalancedInt8 => {
                set.run(self.tiles::<Int8Line>(block, bias, write))
            }
        }
    }

    fn tiles<'a, 'r, L: Line + Pod>(
        &'a self,
        block: &'a mut Block<'r>,
        bias: Option<&'a [f32]>,
        write: Write,
    ) -> Tiles<'a, 'r, L> {
        Tiles {
            lines: cast_slice(self.panels_from(block.first_panel)),
            lines_per_panel: self.format.lines(self.inputs).0,
            bias: bias.map(|bias| &bias[block.first_panel * PANEL..]),
            rows: block.rows,
            results: &mut block.results,
            write,
        }
    }
}

fn pack_floats<'a>(rows: impl Iterator<Item = &'a [f32]>, panel: &mut [u8], format: Format) {
    fn place<L: Pod>(panel: &mut [u8], row: &[f32], put: impl Fn(&mut L, f32)) {
        cast_slice_mut(panel).iter_mut().zip(row).for_each(|(line, &weight)| put(line, weight));
    }

    for (lane, row) in (0..PANEL).zip(rows) {
        match format {
            Format::F16 => place(panel, row, |line: &mut F16Line, weight| {
                line[lane] = f16::from_f32(weight);
            }),
            Format::Bf16 => place(panel, row, |line: &mut Bf16Line, weight| {
                line[lane % 8][lane / 8] = bf16::from_bits((weight.to_bits() >> 16) as u16);
            }),
            _ => place(panel, row, |line: &mut F32Line, weight| line[lane] = weight),
        }
    }
}
