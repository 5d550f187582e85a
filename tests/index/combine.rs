//! Set operations against a fresh build.

use burn_static::{
    Catalog, Error, ErrorKind, PackedMask,
    index::{Index, IndexBuilder},
};
use rand::{RngExt, rngs::StdRng, seq::SliceRandom};

use crate::{
    failure::{assert_error, assert_fails},
    support::{index_of, random_ids, rng, small_index},
};

type Row = (String, Vec<u32>);

fn build(settings: &IndexBuilder, rows: &[Row]) -> Index {
    let catalog = Catalog::from_items(rows.iter().map(|(name, id)| (name, id))).unwrap();
    settings.build(&catalog).unwrap().with_label("tokenizer", "t")
}

fn assert_is_fresh_build(got: Result<Index, Error>, settings: &IndexBuilder, rows: &[Row]) {
    match rows {
        [] => assert_fails(got, ErrorKind::Input, "and an index needs at least one"),
        _ => assert!(got.unwrap().to_bytes() == build(settings, rows).to_bytes()),
    }
}

/// Two overlapping draws from one catalogue, and the settings of the first.
fn two_catalogues(rng: &mut StdRng) -> (Vec<Row>, Vec<Row>, IndexBuilder) {
    let stem = ["", "item "][rng.random_range(0..2)];
    let ids = random_ids(rng).into_iter().enumerate();
    let mut rows: Vec<Row> = ids.map(|(row, id)| (format!("{stem}{row}"), id)).collect();
    let first = rows[..rng.random_range(1..=rows.len())].to_vec();
    rows.shuffle(rng);
    rows.truncate(rng.random_range(1..=rows.len()));
    let settings = IndexBuilder::new().dense_budget(rng.random_range(0..100_000));
    (first, rows, if rng.random() { settings.vocab_size(70_000) } else { settings })
}

/// The rows of `rows` whose name is, or is not, in `others`.
fn select(rows: &[Row], others: &[Row], shared: bool) -> Vec<Row> {
    let is_shared = |row: &Row| others.iter().any(|other| other.0 == row.0);
    rows.iter().filter(|row| is_shared(row) == shared).cloned().collect()
}

#[test]
fn set_operations_give_the_bytes_of_a_fresh_build() {
    for seed in 0..80 {
        let (first, second, settings) = two_catalogues(&mut rng(seed));
        let (a, b) = (build(&settings, &first), build(&IndexBuilder::new(), &second));
        let union = [first.clone(), select(&second, &first, false)].concat();
        assert_is_fresh_build(a.union(&b), &settings, &union);
        assert_is_fresh_build(a.intersection(&b), &settings, &select(&first, &second, true));
        assert_is_fresh_build(a.difference(&b), &settings, &select(&first, &second, false));
    }
}

#[test]
fn updates_give_the_bytes_of_a_fresh_build() {
    for seed in 100..180 {
        let mut rng = rng(seed);
        let (old, mut new, settings) = two_catalogues(&mut rng);
        // Some added rows take an ID of another shape.
        new.iter_mut().zip(random_ids(&mut rng)).step_by(3).for_each(|(row, id)| row.1 = id);
        let remove: PackedMask = old.iter().map(|_| rng.random_ratio(1, 3)).collect();
        let kept: Vec<Row> = remove.not().ones().map(|row| old[row].clone()).collect();

        let (index, add) = (build(&settings, &old), build(&IndexBuilder::new(), &new));
        assert_is_fresh_build(index.update(None, Some(&remove)), &settings, &kept);
        let expected = [select(&kept, &new, false), new].concat();
        assert_is_fresh_build(index.update(Some(&add), Some(&remove)), &settings, &expected);
    }
}

#[test]
fn an_index_gives_back_its_catalogue_and_the_items_below_a_prefix() {
    for seed in 0..60 {
        let ids = random_ids(&mut rng(seed));
        let index = Index::build(&Catalog::from_ids(&ids).unwrap()).unwrap();
        let catalog = index.to_catalog().unwrap();
        assert!((0..ids.len()).all(|item| catalog.id(item as u32) == Some(&ids[item])));
        let longer = [&ids[0][..], &[0]].concat();
        for prefix in (0..=longer.len()).map(|length| &longer[..length]) {
            let expected: PackedMask = ids.iter().map(|id| id.starts_with(prefix)).collect();
            assert_eq!(index.items_with_prefix(prefix), expected);
        }
    }
}

#[test]
fn one_name_with_two_ids_is_refused() {
    let (a, b) = (small_index(), index_of(&[("new", &[1]), ("mug", &[0, 3])]));
    for result in [a.union(&b), a.intersection(&b), a.difference(&b)] {
        let message = "item \"mug\" has the ID [0, 2] in the first index and [0, 3] in the second";
        assert_eq!(result.unwrap_err().to_string(), message);
    }
}

#[test]
fn labels_must_agree() {
    let labelled = |value| small_index().with_label("tokenizer", value);
    let pairs = [
        (labelled("a"), labelled("b")),
        (labelled("a"), small_index()),
        (small_index(), labelled("b")),
    ];
    for (a, b) in pairs {
        for result in [a.union(&b), a.intersection(&b), a.difference(&b), a.update(Some(&b), None)]
        {
            assert_fails(result, ErrorKind::Mismatch, "the label \"tokenizer\"");
        }
    }
}

#[test]
fn new_tokens_must_fit_a_vocabulary_that_was_set() {
    let fixed = IndexBuilder::new().vocab_size(4).build(&small_index().to_catalog().unwrap());
    let wide = index_of(&[("vase", &[9])]);
    let error = fixed.unwrap().union(&wide).unwrap_err();
    assert_error(&error, ErrorKind::Input, "item \"vase\" has token 9");
    assert_eq!(small_index().union(&wide).unwrap().vocab_size(), 10);
}

#[test]
fn a_mask_over_other_items_is_refused() {
    let error = small_index().update(None, Some(&PackedMask::all_clear(5))).unwrap_err();
    assert_error(&error, ErrorKind::Mismatch, "6 bits, got one of 5");
}

#[test]
fn changes_name_the_added_removed_and_moved_items() {
    let new = index_of(&[("jug", &[3, 1, 0]), ("vase", &[1]), ("mug", &[0, 2, 2])]);
    let changes = new.changes_since(&small_index()).unwrap();
    let items = [changes.added, changes.removed, changes.moved].map(|m| Vec::from_iter(m.ones()));
    assert_eq!(items, [vec![1], vec![0, 2, 3, 4], vec![2]]);
}

#[cfg(unix)]
#[test]
fn rewrites_at_the_same_time_lose_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = &folder.path().join("a.idx");
    small_index().save(path).unwrap();
    std::thread::scope(|scope| {
        for token in 0..8 {
            let add = index_of(&[(&format!("new {token}"), &[token])]);
            scope.spawn(move || Index::rewrite(path, |old| old.update(Some(&add), None)).unwrap());
        }
    });
    assert_eq!(Index::open(path).unwrap().items().len(), 6 + 8);
}

#[test]
fn a_label_may_differ_if_its_fingerprint_does_not() {
    let index = |name: &str, path: &str, print: &str| {
        let index = Index::build(&Catalog::from_items([(name, [1, 2])]).unwrap()).unwrap();
        index.with_label("tokenizer", path).with_label("tokenizer_fingerprint", print)
    };
    let first = index("mug", "here", "1");
    let both = first.union(&index("jug", "there", "1")).unwrap();
    assert_eq!((both.items().len(), both.label("tokenizer")), (2, Some("here")));
    assert!(first.union(&index("jug", "here", "2")).is_err());
}

/// NFS locks only a file that is open for writing, and other processes lock the index itself.
#[cfg(target_os = "linux")]
#[test]
fn a_rewrite_locks_the_index_itself_and_has_it_open_for_writing() {
    use std::{fs, os::unix::fs::PermissionsExt};

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().canonicalize().unwrap().join("index");
    Index::build(&Catalog::from_ids([[1, 2]]).unwrap()).unwrap().save(&path).unwrap();
    let change = |old| {
        let mut open = fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
        let own = open.find(|link| fs::read_link(link).is_ok_and(|target| target == path)).unwrap();
        // The link's permissions are those that the file was opened with.
        assert_ne!(fs::symlink_metadata(own).unwrap().permissions().mode() & 0o200, 0);
        assert!(fs::File::open(&path).unwrap().try_lock().is_err());
        Ok::<_, Error>(old)
    };
    Index::rewrite(&path, change).unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn a_replaced_index_keeps_its_owner_where_that_is_permitted() {
    use std::{fs, os::unix::fs::MetadataExt};

    let folder = tempfile::tempdir().unwrap();
    let (path, index) =
        (folder.path().join("index"), Index::build(&Catalog::from_ids([[1, 2]]).unwrap()).unwrap());
    index.save(&path).unwrap();
    // Only root can give the file away. For anyone else, the owner must simply stay.
    let _ = std::os::unix::fs::chown(&path, Some(1234), Some(4321));
    let owner = || fs::metadata(&path).map(|file| (file.uid(), file.gid())).unwrap();
    let before = owner();
    index.save(&path).unwrap();
    assert_eq!(owner(), before);
}
