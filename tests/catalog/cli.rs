//! `build` and its flags, and the same reading in `update`.

use std::fs::{self, File};

use burn_static::{
    Catalog,
    index::{Index, IndexBuilder},
};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    support::{ITEMS, gzip, items, read},
};

/// Runs a command on a file `in`, which is also its standard input. Returns its standard error.
fn run(folder: &TempDir, input: impl AsRef<[u8]>, command: &str) -> Result<String, String> {
    let path = folder.path().join("in");
    fs::write(&path, input).unwrap();
    let mut binary = burn_static();
    binary.current_dir(folder).args(command.split(' ')).stdin(File::open(path).unwrap());
    let output = binary.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    if output.status.success() { Ok(stderr) } else { Err(stderr) }
}

#[track_caller]
fn assert_built(folder: &TempDir, expected: &Catalog) {
    let built = fs::read(folder.path().join("out")).unwrap();
    assert!(built == Index::build(expected).unwrap().to_bytes());
}

#[test]
fn build_reads_standard_input_and_takes_the_index_settings() {
    let folder = tempfile::tempdir().unwrap();
    run(&folder, gzip(ITEMS), "build - -o out --vocab-size 512 --dense-depth 1").unwrap();
    let expected = IndexBuilder::new().vocab_size(512).dense_depth(1).build(&items()).unwrap();
    assert_eq!(Index::open(folder.path().join("out")).unwrap(), expected);
}

#[test]
fn each_reading_flag_has_its_effect() {
    let cases: [(&[u8], _, _); 8] = [
        (b"x,y,z\n1,2,3", "--id-column z,2 --name-column x", "item,sid\n1,3 2"),
        (b"item,sid\na,1 2", "--numbered", r#"[{"sid": [1, 2], "(key)": "0", "item": "a"}]"#),
        (b"9,8\n1,2", "--header", "1 2"),
        (b"item:1:2\nb:3:4", "--no-header --delimiter :", "item,sid\nitem,1 2\nb,3 4"),
        (b"[1, 2] [3, 4]", "--format json", "1 2\n3 4"),
        (b"item,sid\n\xff,1 2", "--encoding windows-1251", "item,sid\nя,1 2"),
        (b"sid;size\n1 2;1.234", "--decimal-mark comma", "sid,size\n1 2,1234"),
        (b"sid,size\n1 2,01/02/2024", "--date-order month-first", "sid,size\n1 2,2024-01-02"),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (input, flags, clean) in cases {
        run(&folder, input, &format!("build in -o out {flags}")).unwrap();
        assert_built(&folder, &read("clean", clean));
    }
}

#[test]
fn a_failed_build_writes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let message = run(&folder, "1 2\n3 -4\n", "build - -o out").unwrap_err();
    assert!(message.starts_with("error: standard input, line 2, column 2: "), "{message}");
    let message = run(&folder, ITEMS, "build in -o ./in").unwrap_err();
    assert!(message.contains("would replace its catalogue"), "{message}");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn update_appends_rows_that_have_no_names() {
    let folder = tempfile::tempdir().unwrap();
    run(&folder, "sid,size\n1 2,A1\n3 4,B2\n", "build in -o out").unwrap();
    run(&folder, "sid,size\n5 6,1.50\n", "update out --add -").unwrap();
    assert_built(&folder, &read("fresh", "sid,size\n1 2,A1\n3 4,B2\n5 6,1.50\n"));
}

#[test]
fn warnings_are_printed_and_a_new_shape_must_be_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    let report = run(&folder, "Stock\nsid,size\n1 2,38\n", "build in -o out").unwrap();
    assert!(report.starts_with("warning: in, line 2: skipped the title"), "{report}");
    let error = run(&folder, "sid,size\n3 4,XL\n", "update out --add in").unwrap_err();
    assert!(error.contains("\"size\" would become text"), "{error}");
    let error = run(&folder, "5 6 7\n", "update out --add in").unwrap_err();
    assert!(error.contains("2 codes each, and would have 2 to 3: give --reshape"), "{error}");
    run(&folder, "sid,size\n5 6 7,XL\n", "update out --add in --reshape").unwrap();
}

#[test]
fn a_replaced_item_keeps_the_attributes_that_the_new_file_lacks() {
    let folder = tempfile::tempdir().unwrap();
    run(&folder, "sku,sid,price,size\na,1 2,3,38\nb,3 4,5,40\n", "build in -o out").unwrap();
    run(&folder, "sku,sid,size\na,5 6,\nc,7 8,42\n", "update out --add in").unwrap();
    assert_built(&folder, &read("fresh", "sku,sid,price,size\nb,3 4,5,40\na,5 6,3,\nc,7 8,,42\n"));
}
