//! Parquet, archives, tensors and workbooks, which `fixtures/written/write.py` wrote.

use std::{
    io::{Cursor, Write},
    path::PathBuf,
};

use burn_static::{
    Catalog,
    catalog::{ReadErrorKind as Kind, ReadOptions},
};
use zip::{CompressionMethod, ZipWriter, write::SimpleFileOptions};

use crate::{
    published::report,
    support::{npy, refused, rows, warnings},
};

const THREE: &str = "mug=1 1, cup=1 2, jug=2 1";

fn written(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/catalog/fixtures/written", name].iter().collect()
}

#[track_caller]
fn open(name: &str) -> Catalog {
    Catalog::read(written(name)).unwrap()
}

fn zipped(name: &str, content: &[u8]) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
    zip.start_file(name, options).unwrap();
    zip.write_all(content).unwrap();
    zip.finish().unwrap().into_inner()
}

#[test]
fn an_archive_gives_its_matrix_and_its_names() {
    let named = open("named.npz");
    assert_eq!(rows(&named), THREE);
    assert!(report(&named).ends_with("name: \"item_ids\"; ID: \"codes\"; unread: \"centroids\""));

    let error = Catalog::read(written("two.npz")).unwrap_err().to_string();
    assert!(error.contains("(--id-column first) or \"second\" (--id-column second)"), "{error}");
    let options = ReadOptions::new().id_columns(["second"]);
    assert!(
        options.read(written("two.npz")).unwrap_err().to_string().contains("--name-column track")
    );
    let chosen = options.name_column("track").read(written("two.npz")).unwrap();
    assert_eq!(rows(&chosen), "17=2 1, 4=1 2, 1152921504606846976=1 1");
}

#[test]
fn a_zip_file_cannot_expand_without_end_or_hold_something_else() {
    let endless = npy("|u1", "False", "(70000000, 1)", &vec![0; 70_000_000]);
    refused(
        "a.npz",
        zipped("ids.npy", &endless),
        Kind::Limit,
        "the zip file expands past the limit",
    );
    refused("a.zip", zipped("items.csv", b"1 2\n"), Kind::Syntax, "unpack it");
}

#[cfg(feature = "pytorch")]
#[test]
fn tensors_are_read_and_no_code_is_run() {
    assert_eq!(rows(&open("dict.pt")), "17=1 1, 4=1 2, 99=2 1");
    let transposed = ReadOptions::new().transposed().read(written("levels.pt")).unwrap();
    assert_eq!([rows(&open("old.pt")), rows(&transposed)], ["0=1 1, 1=1 2, 2=2 1"; 2]);
    assert_eq!(Catalog::read(written("endless.pt")).unwrap_err().kind(), Kind::Limit);
    assert!(Catalog::read(written("code.pt")).unwrap_err().to_string().contains("holds no tensor"));
    assert!(!std::path::Path::new("pickle-was-run").exists());
}

#[cfg(feature = "xlsx")]
#[test]
fn a_sheet_is_read_as_a_table_is() {
    let table = "sku,c1,c2,price,since\n007,1,1,1.234,2011-06-01\n8,1,2,#REF!,2011-06-01 09:30\njug,2,1,12,\n";
    let error = Catalog::read(written("sheets.xlsx")).unwrap_err().to_string();
    assert!(error.contains("--sheet Stock") && error.contains("--sheet New"), "{error}");
    let sheet = |name| ReadOptions::new().sheet(name).read(written("sheets.xlsx"));
    let catalog = sheet("Stock").unwrap();
    assert_eq!(catalog, crate::support::read("a.csv", table));
    assert!(warnings(&catalog).contains("line 5, column 5"));
    assert_eq!(rows(&sheet("new").unwrap()), "pan=3 1");
    assert!(sheet("Old").unwrap_err().to_string().contains("\"Stock\", \"New\""));
}

#[cfg(feature = "parquet")]
mod parquet {
    use std::fs;

    use burn_static::catalog::Value;

    use super::*;
    use crate::published::case;

    #[test]
    fn names_come_from_the_index_and_never_from_prices() {
        for name in ["named-index", "unnamed-index", "brotli-1", "brotli-2"] {
            assert_eq!(rows(&open(&format!("{name}.parquet"))), THREE, "{name}");
        }
        assert_eq!(rows(&open("range-index.parquet")), "10=1 1, 8=1 2, 6=2 1");
        assert_eq!(rows(&open("no-names.parquet")), "0=1 1, 1=1 2, 2=2 1");
        assert_eq!(
            open("uuid.parquet").items().find("00000000-0000-0002-0000-0000000000ab"),
            Some(1)
        );
    }

    #[test]
    fn a_column_of_an_unusable_type_is_skipped() {
        let catalog = open("interval.parquet");
        assert_eq!(rows(&catalog), THREE);
        assert!(
            warnings(&catalog).ends_with("skipped \"wait\", whose type INTERVAL cannot be read")
        );
        assert!(report(&catalog).ends_with("unread: \"wait\""));
    }

    #[test]
    fn sparks_timestamps_keep_their_microseconds() {
        let catalog = open("int96.parquet");
        let sold =
            serde_json::to_string(&[0, 1, 2].map(|item| catalog.items().attribute(item, "sold")));
        assert_eq!(
            sold.unwrap(),
            r#"[null,"2023-11-14T22:13:20.000003Z","2023-11-14T22:13:20.000001Z"]"#
        );
    }

    #[test]
    fn partitions_are_columns() {
        let catalog = open("partitioned");
        let shop = |name| catalog.items().attribute(catalog.items().find(name).unwrap(), "shop");
        assert_eq!([shop("cup"), shop("jug")], [Some(Value::Text("a/b c")), None]);
    }

    #[test]
    fn parts_come_in_order_and_a_fault_names_its_part() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        let error = || Catalog::read(&folder).unwrap_err().to_string();
        assert!(error().contains("no Parquet files"));

        fs::copy(case("two-level-list.parquet"), path("part-10")).unwrap();
        fs::copy(case("decimal-names.parquet"), path("part-2")).unwrap();
        fs::write(path("README.md"), "notes").unwrap();
        let catalog = Catalog::read(&folder).unwrap();
        assert_eq!(rows(&catalog), "1=1 1, 2=1 2, 3=2 1, a=1 2 3, b=1 2 4, c=5 6 7");
        assert!(warnings(&catalog).contains("README.md"));

        fs::copy(case("first-column.parquet"), path("part-3")).unwrap();
        assert!(
            error().contains(", part-3, row 0, column 1 (\"item_id\"): expected the item's name"),
            "{}",
            error()
        );
        fs::write(path("part-3"), "PAR1").unwrap();
        assert!(error().contains(", part-3: not readable as Parquet"), "{}", error());
        fs::create_dir(path("_delta_log")).unwrap();
        assert!(error().contains("a Delta table"));
    }
}
