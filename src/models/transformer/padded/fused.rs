//! Where Burn's fused attention is used: only where its kernel for tensor cores can run.
//!
//! For any other shape `autotune` takes a scalar kernel without timing it against plain matmuls, and
//! that one reads past the mask unless the rows fill its last workgroup.

use burn::tensor::{DType, Device};

use super::shape::Shape;
use crate::models::transformer::pattern::Heads;

/// The kernel rounds its operands to f16, so a model in f32 keeps clear of it.
pub(super) fn suits(shape: Shape, heads: Heads, dtype: DType, device: &Device) -> bool {
    cfg!(feature = "autotune")
        && dtype != DType::F32
        && suits_shape(shape, heads)
        && multiplies_f16_tiles(device)
}

/// It takes no scale but the usual one. Its tiles are 16 wide, two to a workgroup. From a ratio of
/// four between rows and keys, it asks for oblong tiles, which its second matmul lacks.
fn suits_shape(shape: Shape, heads: Heads) -> bool {
    let (rows, keys) = (heads.sharing() * shape.height, shape.length);
    heads.scale == Heads::scaled(heads.queries, heads.key_values, heads.dim).scale
        && heads.dim.is_multiple_of(16)
        && rows.is_multiple_of(32)
        && rows.max(keys) < 4 * rows.min(keys)
}

#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
fn multiplies_f16_tiles(device: &Device) -> bool {
    #[cfg(feature = "cube")]
    if let Some(client) = crate::device::gpu_client(device) {
        let [half, single] =
            [DType::F16, DType::F32].map(burn::backend::cubecl::dtype_to_storage_type);
        let mut tiles = client.properties().features.matmul.cmma.iter();
        return tiles.any(|tile| [tile.a_type, tile.b_type, tile.cd_type] == [half, half, single]);
    }
    false
}

#[cfg(test)]
mod tests {
    use super::{super::Padded, *};
    use crate::{
        Backend,
        models::{
            tensors::{floats, take_rows},
            transformer::{cache::KeyValues, pattern::Pattern},
        },
    };

    #[test]
    fn only_shapes_for_the_tensor_cores_are_fused() {
        let suits = |heads, height, length| suits_shape(Shape { groups: 1, height, length }, heads);
        let (smollm, bart) = (Heads::scaled(9, 3, 64), Heads::scaled(16, 16, 64));
        assert!(suits(smollm, 128, 256) && suits(smollm, 128, 1024) && suits(bart, 128, 64));
        assert!(!suits(smollm, 16, 64) && !suits(smollm, 128, 64) && !suits(bart, 128, 1024));
        assert!(!suits(Heads { scale: 1.0, ..bart }, 128, 64));
    }

    /// No device here has tensor cores, so this is Burn's plain form of the same call.
    #[test]
    fn the_fused_call_gives_what_the_matmuls_give() {
        let heads = Heads::scaled(4, 2, 16);
        let pattern = Pattern::sequences(&[&[0; 5], &[0; 21]], 0, true);
        for device in Backend::compiled().map(|backend| backend.device().unwrap()) {
            let random = |seed: usize, width: usize| {
                let values = (0..26 * width).map(|at| ((at + seed) as f32).powi(2).sin());
                take_rows(floats(values.collect(), [26, width], &device), 0..26)
            };
            let own = KeyValues { keys: random(1, 32), values: random(2, 32) };
            let [fused, plain] = [true, false].map(|is_fused| {
                let padded = Padded::choosing(&[(0, &own)], &pattern, heads, None, |_| is_fused);
                padded.attend(random(3, 64), &[(0, &own)]).try_into_vec_as::<f32>().unwrap()
            });
            let tolerance = crate::bench::model_tolerance(&device, DType::F32) / 20.0;
            assert!(
                fused.iter().zip(plain).all(|(fused, plain)| (fused - plain).abs() < tolerance)
            );
        }
    }
}
