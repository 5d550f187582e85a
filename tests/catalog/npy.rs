//! NumPy arrays.

use burn_static::catalog::ReadErrorKind as Kind;

use crate::support::{fixture, gzip, npy, read, refused, rows, warnings};

#[test]
fn a_file_from_numpy_is_read_under_any_name() {
    let file = fixture("ids.npy");
    for catalog in [read("a.npy", &file), read("a.csv", &file), read("a", gzip(&file))] {
        assert_eq!(rows(&catalog), "0=12 7 99, 1=12 7 0, 2=0 300 5, 3=12 7 99");
    }
}

#[test]
fn each_integer_type_is_read_in_either_order() {
    for (order, values) in [("False", [1u64, 2, 3, 4, 5, 127]), ("True", [1, 4, 2, 5, 3, 127])] {
        for (size, kind) in [1, 2, 4, 8].into_iter().flat_map(|size| [(size, 'i'), (size, 'u')]) {
            let little = values.map(|value| value.to_le_bytes()[..size].to_vec()).concat();
            let big = values.map(|value| value.to_be_bytes()[8 - size..].to_vec()).concat();
            for (endian, data) in [('<', little), ('>', big)] {
                let file = npy(&format!("{endian}{kind}{size}"), order, "(2, 3)", &data);
                assert_eq!(rows(&read("a.npy", file)), "0=1 2 3, 1=4 5 127");
            }
        }
    }
}

#[test]
fn floats_must_be_whole() {
    let floats = |values: [f32; 2]| npy("<f4", "False", "(1, 2)", bytemuck::cast_slice(&values));
    assert_eq!(rows(&read("a.npy", floats([12.0, 7.0]))), "0=12 7");
    refused("a.npy", floats([12.0, 7.5]), Kind::Value, "row 0, column 2: expected a code");
    refused("a.npy", floats([f32::NAN, 7.0]), Kind::Value, "got \"NaN\"");
}

#[test]
fn padding_is_kept_with_a_warning() {
    let padded = read("a.npy", npy("|u1", "False", "(2, 2)", &[0, 0, 5, 6]));
    assert_eq!(padded.len(), 2);
    assert!(warnings(&padded).starts_with("a.npy, row 0: the first ID is all zeros"));
    assert_eq!(warnings(&read("a.npy", npy("|u1", "False", "(2, 2)", &[0, 0, 0, 1]))), "");
}

#[test]
fn each_fault_of_an_array_is_named() {
    let cases = [
        ("|i1", "(2, 2)", Kind::Value, "row 1, column 1: expected a code"),
        ("|u1", "(1, 2, 2)", Kind::Syntax, "two dimensions"),
        ("|u1", "(0, 2)", Kind::Empty, "empty"),
        ("|u1", "(1, 2)", Kind::Syntax, "expected the file to end after 2 values"),
        ("<i8", "(1000000000000, 8)", Kind::Syntax, "the file ends after 0"),
        ("|u1", "(99999999999, 99999999999)", Kind::Syntax, "not one that a file can hold"),
        ("|b1", "(2, 2)", Kind::Syntax, "expected integers or floats"),
    ];
    for (descr, shape, kind, part) in cases {
        refused("a.npy", npy(descr, "False", shape, &[1, 2, 255, 4]), kind, part);
    }
    refused("a.npy", b"\x93NUMPY\x02\0\xff\xff\xff\xff{", Kind::Limit, "bytes in a .npy header");
    refused("a.npy", "1 2\n", Kind::Syntax, "signature");
}
