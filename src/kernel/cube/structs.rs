//! Structs of 32-bit words that the host fills in, and a kernel reads.

use cubecl::prelude::*;

/// A value on the host that becomes a kernel's argument.
pub trait Argument: LaunchArg {
    fn argument(self) -> RuntimeArg<Self>;
}

impl Argument for u32 {
    fn argument(self) -> u32 {
        self
    }
}

/// A value that a kernel reads from a buffer.
#[cube]
pub trait Load: CubeType + Sized {
    fn load(words: &[u32], at: u32) -> Self;
}

#[cube]
impl Load for u32 {
    fn load(words: &[u32], at: u32) -> u32 {
        words[at as usize]
    }
}

/// Declares a struct that a launch passes, and that the host fills in by name. CubeCL's own launch
/// type takes positions.
macro_rules! scalars {
    ($(#[$doc:meta])* $name:ident, $launch:ident { $($(#[$about:meta])* $field:ident: $type:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, CubeLaunch, CubeType, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(C)]
        pub struct $name {
            $($(#[$about])* pub $field: $type,)*
        }

        $crate::kernel::cube::structs::field_names!($name: $($field)*);

        impl Argument for $name {
            fn argument(self) -> $launch {
                $launch::new($(self.$field.argument()),*)
            }
        }
    };
}

/// Declares a struct that lies in a buffer. Unlike a launch's arguments, it can change between the
/// replays of a graph.
macro_rules! record {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $field:ident: $type:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, CubeType, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(C)]
        pub struct $name {
            $($(#[$about])* pub $field: $type,)*
        }

        $crate::kernel::cube::structs::field_names!($name: $($field)*);

        #[cube]
        impl Load for $name {
            fn load(words: &[u32], at: u32) -> $name {
                $name {
                    $($field: $type::load(
                        words,
                        at + comptime![(std::mem::offset_of!($name, $field) / 4) as u32],
                    ),)*
                }
            }
        }
    };
}

macro_rules! field_names {
    ($name:ident: $($field:ident)*) => {
        impl $name {
            /// For declaring the same struct in CUDA C++.
            #[allow(dead_code, reason = "only some structs are, and only with CUDA")]
            pub const FIELDS: &[&str] = &[$(stringify!($field)),*];
        }
    };
}

pub(super) use field_names;
pub(super) use record;
pub(super) use scalars;
