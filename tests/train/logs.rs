//! Logs of the kinds that people publish.

use std::path::PathBuf;

use burn_static::{
    Catalog,
    catalog::ReadOptions,
    train::{InteractionOptions, Interactions, Lists},
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

const IN_ORDER: &str = "mug cup jug pot pan";

pub fn case(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/cases", name].iter().collect()
}

fn shop() -> InteractionOptions {
    InteractionOptions::new().catalog(Catalog::read(case("items.csv")).unwrap().items())
}

fn numbered(items: usize) -> InteractionOptions {
    InteractionOptions::new().catalog(Catalog::from_flat(vec![0; items], 1).unwrap().items())
}

fn users(log: &Interactions) -> Vec<String> {
    log.sequences().map(|items| Vec::from_iter(items).join(" ")).collect()
}

fn warnings(log: &Interactions) -> String {
    Vec::from_iter(log.warnings().iter().map(ToString::to_string)).join("\n")
}

#[track_caller]
fn read(options: InteractionOptions, text: &str) -> Interactions {
    options.read_from(text.as_bytes(), "log").unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Asserts that a log is refused with each flag, and gives the users under the options for it.
#[track_caller]
fn settled<const N: usize>(
    text: &str,
    base: InteractionOptions,
    choices: [(&str, Choice); N],
) -> [String; N] {
    let error = base.read_from(text.as_bytes(), "log").unwrap_err().to_string();
    choices.map(|(flag, choose)| {
        assert!(error.contains(flag), "{flag} in {error}");
        users(&read(choose(base.clone()), text)).join(", ")
    })
}

type Choice = fn(InteractionOptions) -> InteractionOptions;

fn report(log: &Interactions) -> String {
    log.report().unwrap().to_string()
}

#[test]
fn each_case_is_in_order() {
    let new = InteractionOptions::new;
    for (name, options) in [
        ("right-order.json", new()),
        ("log-history-and-target.json", new()),
        ("log-date-and-ms.csv", new()),
        ("log-date-and-ms.csv", new().time_column("date")),
        ("log-nanoseconds.csv", new()),
        ("log-item-first.csv", shop()),
        ("log-item-first.csv", shop().time_column("4")),
        ("log-item-first.csv", new().user_column("2").item_column("1")),
        ("log-item-first.csv", new().user_column("2")),
        ("log-item-first.csv", new().item_column("1")),
        ("log-unknown-time.csv", new().item_column("goods")),
        ("log-unknown-time.csv", shop()),
        ("log-date-and-clock.csv", new()),
        ("log-date-and-clock.csv", new().time_column("time")),
        ("log-double-colon.dat", new()),
    ] {
        assert_eq!(users(&options.read(case(name)).unwrap()), [IN_ORDER], "{name}");
    }
    let windows = shop().read(case("log-history-and-target.csv")).unwrap();
    assert_eq!(users(&windows), [IN_ORDER, "pan pot jug mug"]);
    assert_eq!(windows.report().unwrap().counts[..2], [("users", 2), ("interactions", 9)]);
    assert_eq!(
        users(&shop().read(case("log-anonymous-sessions.csv")).unwrap()),
        ["mug cup jug pot"; 2]
    );
}

#[test]
fn a_log_that_counts_from_another_number_needs_a_flag() {
    let log = |reading: ReadOptions| {
        InteractionOptions::new().catalog(reading.read(case("rows-from-zero.npy")).unwrap().items())
    };
    let from_one = &std::fs::read_to_string(case("log-from-one.txt")).unwrap();
    let choices: [(_, Choice); 2] = [
        ("--data-count-from 1", |it| it.count_from(1)),
        ("--data-count-from 0", |it| it.count_from(0)),
    ];
    assert_eq!(
        settled(from_one, log(ReadOptions::new()), choices),
        ["0 1 2 3 4, 4 3 2 1 0", "1 2 3 4 5, 5 4 3 2 1"]
    );
    let shifted = || log(ReadOptions::new().count_from(1));
    assert_eq!(users(&read(shifted(), from_one))[0], "1 2 3 4 5");
    assert_eq!(settled("a 0 1 2\nb 4 3\n", shifted(), choices), ["0 1 2, 4 3", "1 2 3, 5 4"]);
    assert_eq!(users(&read(log(ReadOptions::new()), "a 0 1 2\nb 4 5\n")), ["0 1 2", "4 5"]);
}

#[test]
fn windows_give_back_the_sequences_that_they_were_cut_from() {
    for seed in 0..200 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (cap, order, has_times) = (rng.random_range(1..8), seed % 4, seed % 8 >= 4);
        // Among repeated items, only the order of the rows or their times tell the true sequence.
        let may_repeat = order < 2 || has_times;
        let mut sequences = Vec::new();
        for user in 0..rng.random_range(2..6) {
            let item = |at| {
                if may_repeat && at > 1 { rng.random_range(2..5) } else { 100 * user + 10 + at }
            };
            sequences.push((0..3 + 3 * user).map(item).collect::<Vec<_>>());
        }
        let mut rows = Vec::new();
        for (user, items) in sequences.iter().enumerate() {
            for at in 1..items.len() {
                let history = &items[at.saturating_sub(cap)..at];
                rows.push((at, format!("u{user}\t{history:?}\t{}\t{at}\n", items[at])));
            }
        }
        match order {
            0 => rows.sort_by_key(|row| row.0),
            1 => rows.reverse(),
            _ => rows.shuffle(rng),
        }
        let time = if has_times { "timestamp" } else { "x" };
        let body = String::from_iter(rows.into_iter().map(|row| row.1));
        let log = read(
            InteractionOptions::new(),
            &format!("user_id\thistory_item_id\titem_id\t{time}\n{body}"),
        );
        let mut found = users(&log);
        let mut expected: Vec<_> = sequences
            .iter()
            .map(|items| Vec::from_iter(items.iter().map(i32::to_string)).join(" "))
            .collect();
        found.sort();
        expected.sort();
        assert_eq!((found, warnings(&log)), (expected, String::new()), "seed {seed}");
    }
}

#[test]
fn windows_come_in_many_layouts() {
    let typed = "session_id:token\titem_id_list:token_seq\titem_id:token\n";
    for (text, remark) in [
        (format!("{typed}1\tb c\td\n2\ta b\tc\n3\ta\tb\n4\tx\ty\n"), "no user has two rows"),
        (format!("{typed}1\ta\tb\n2\ta b\tc\n3\tb c\td\n4\tx\ty\n"), "no user has two rows"),
        ("user,asin,time,history\nu,a,1,\nu,b,2,a\nu,c,3,a b\nu,d,4,a b c\nv,y,1,x\n".into(), ""),
        ("user,history,target\nu,a,b\nu,a b c,d\nu,a,b\nv,x,y\n".into(), ""),
        ("user,history,target\nu,a,b\nu,b a,c\nu,c b,d\nv,x,y\n".into(), "newest first"),
        ("user,history_items,target_item\nu,a,b\nu,a b c,d\nv,x,y\n".into(), ""),
        ("user,history,target\nu,a b,c\nu,a b,d\nv,x,y\n".into(), ""),
        ("user,history,target\nu,a b c,c\nu,a b c d,d\nv,x y,y\n".into(), "ends with its target"),
        ("user,seq,next\nu,a 0 0,b\nu,a b 0,c\nu,a b c,d\nv,x 0 0,y\n".into(), "\"0\" is padding"),
        ("user,history,targets\nu,a,\"['b', 'c']\"\nu,a b c,['d']\nv,x,['y']\n".into(), ""),
        ("user,hist_items,hist_times,next\nu,c a b,3 1 2,d\nv,x,1,y\n".into(), ""),
        ("user,train,test,valid\nu,a b,d,c\nv,x,y,\n".into(), ""),
        ("user,history,target\nu,a,b\nu,c,d\nv,x,y\n".into(), "1 histories share nothing"),
        (
            "user,history,item\nu,\"['a' 'b']\",c\nu,\"['b', 'c']\",d\nv,\"[np.str_('x')]\",y\n"
                .into(),
            "",
        ),
    ] {
        let log = read(InteractionOptions::new(), &text);
        assert_eq!(users(&log), ["a b c d", "x y"], "{text}");
        assert!((report(&log) + &warnings(&log)).contains(remark), "{text}");
        assert_eq!(warnings(&log).is_empty(), !remark.contains("share nothing"), "{text}");
    }
}

#[test]
fn times_come_in_many_forms() {
    for text in [
        "user,item,time\nu,b,1700000000.000000002\nu,a,1700000000.000000001\n",
        "user,item,time\nu,b,2024-01-05 09:00:00.000000002\nu,a,2024-01-05 09:00:00.000000001\n",
        "user,items,timestamps\nu,b a,2 1\n",
        "user,items,when\nu,b a,\"2024-01-05 09:00:00,2024-01-05 08:00:00\"\n",
        "user,items,play_times\nu,a b,9 1\n",
        "u\tb a\t1700000002 1700000001\n",
        "user,item,time\nu,b,-0.5\nu,a,-1.5\n",
        "user,item,date,ns\nu,b,2023-11-14,1700000000000000002\nu,a,2023-11-14,1700000000000000001\n",
        "user,item,date,time\nu,b,2024-01-06,0800\nu,a,2024-01-05,0900\n",
        "user,item,date,time\nu,b,2024-01-05,1:00 PM\nu,a,2024-01-05,9:00 AM\n",
        "session_id;user_id;item_id;timeframe;eventdate\n1;NA;b;90;2016-05-09\n1;NA;a;8;2016-05-09\n",
        "user,item,date,time\nu,b,45297,08:00\nu,a,45296,09:00\n",
        "user,item,time,history\nu,b,2,31\nu,a,1,30\n",
        "user,item,date,duration\nu,a,2024-01-01,05:30\nu,b,2024-01-01,03:10\n",
        "user,item,ts,seq,target\nu,a,1,1,5\nu,b,2,2,4\n",
        "user,item,ts,sequence\nu,a,1,x\nu,b,2,y\n",
        "user,item,release_date\nu,a,2001-01-01\nu,b,1999-01-01\n",
        "1,2014-04-07T10:54:09Z,b,0\n1,2014-04-07T10:51:09Z,a,0\n",
        "0\t2010-10-19T23:55:27Z\t30.2\t-97.7\tb\n0\t2010-10-18T22:17:43Z\t30.3\t-97.7\ta\n",
        "u\tb\tx\tx\tx\tThu Apr 05 18:00:09 +0000 2012\nu\ta\tx\tx\tx\tTue Apr 03 18:00:09 +0000 2012\n",
        "u,b,1511561733,pv,x,y\nu,a,1511544070,pv,x,y\n",
    ] {
        assert_eq!(users(&read(InteractionOptions::new(), text)), ["a b"], "{text}");
    }
    let dated = "user,item,time\nu,a,2\nu,b,1\n";
    assert_eq!(users(&read(InteractionOptions::new().in_order(), dated)), ["a b"]);
    let two = "who,what,d,t\nu,c,2,1\nu,b,1,2\nu,a,1,1\n";
    let options =
        InteractionOptions::new().user_column("who").item_column("what").time_column("d,t");
    assert_eq!(users(&read(options, two)), ["a b c"]);
    let unrepeated = "A1,0006428320,3.0,1394496000\nA2,0014072149,5.0,1370476800\n";
    assert_eq!(users(&read(InteractionOptions::new(), unrepeated)), ["0006428320", "0014072149"]);
}

#[cfg(feature = "parquet")]
#[test]
fn parquet_keeps_nanoseconds() {
    for name in ["log", "int96"] {
        let log = Interactions::read(case(&format!("../catalog/fixtures/written/{name}.parquet")));
        assert_eq!(users(&log.unwrap()), ["mug cup jug"], "{name}");
    }
}

#[test]
fn user_and_item_swap_only_if_the_second_column_does_not_match() {
    let both = "1\t7\t5\t881250949\n1\t8\t3\t881250950\n2\t7\t1\t881250951\n";
    assert_eq!(users(&read(numbered(10), both)), ["7 8", "7"]);
    // Numbered users match a numbered catalogue by chance.
    let many = String::from_iter(
        (0..12).map(|row| format!("{}\t{}\t5\t88125094{}\n", 11 - row, 50 + row / 6, row % 6)),
    );
    let choices: [(_, Choice); 2] = [
        ("--item-column 1", |it| it.item_column("1")),
        ("--item-column 2", |it| it.item_column("2")),
    ];
    let [swapped, plain] = settled(&many, numbered(20), choices);
    assert!(swapped == "11 10 9 8 7 6, 5 4 3 2 1 0" && plain.starts_with("50, 50, "));
    assert_eq!(users(&read(shop(), "mug ann\ncup ann\n")), ["mug cup"]);
}

#[test]
fn anonymous_rows_go_by_session_or_are_reported() {
    let mixed = "user,session,item\nann,1,mug\n,2,cup\nann,3,jug\nguest,2,pot\n2,4,pan\n";
    assert_eq!(users(&read(shop().user_column("user"), mixed)), ["mug jug", "cup pot", "pan"]);
    assert_eq!(users(&read(shop(), r#"{"NA": ["mug"], "nan": ["cup"]}"#)), ["mug", "cup"]);
    let log = read(shop(), "user,item\nann,mug\nNA,cup\nNA,jug\n");
    assert_eq!(users(&log), ["mug"]);
    assert!(warnings(&log).contains("line 3: skipped 2 rows that have no user"));
}

#[test]
fn a_usual_name_has_no_rival_and_other_columns_have() {
    let rows = "ann,mug,2024-01-02,cup,2024-01-05\nann,jug,2024-01-01,pot,2024-01-06\n";
    let log = read(shop(), &format!("user,item,time,also,shipped\n{rows}"));
    assert_eq!((users(&log), warnings(&log)), (vec!["jug mug".into()], "".into()));
    assert!(report(&log).ends_with("unread: \"also\", \"shipped\""));

    let choices: [(_, Choice); 2] = [
        ("--item-column ware", |it| it.item_column("ware")),
        ("--item-column also", |it| it.item_column("also")),
    ];
    assert_eq!(
        settled(&format!("user,ware,time,also,x\n{rows}"), shop(), choices),
        ["jug mug", "pot cup"]
    );
    let choices: [(_, Choice); 2] = [
        ("--time-column sold", |it| it.time_column("sold")),
        ("--time-column sent", |it| it.time_column("sent")),
    ];
    assert_eq!(
        settled(&format!("user,item,sold,x,sent\n{rows}"), shop(), choices),
        ["jug mug", "mug jug"]
    );
}

#[test]
fn what_may_inflate_or_merge_a_log_needs_a_flag() {
    let as_written: (_, Choice) = ("--lists as-written", |it| it.lists(Lists::AsWritten));
    let overlapping: (_, Choice) = ("--lists overlapping", |it| it.lists(Lists::Overlapping));
    for text in ["user,items\nu,mug cup jug\nu,cup jug pot\n", "u mug cup\nu mug cup jug pot\n"] {
        let [joined, apart] = settled(text, shop(), [overlapping, as_written]);
        assert!(joined == "mug cup jug pot" && apart.split(' ').count() == 6, "{text}");
    }
    let lone = "history,target\nmug cup,jug\npan,pot\nmug,cup\n";
    assert_eq!(settled(lone, shop(), [as_written]), ["mug cup jug, pan pot, mug cup"]);
    assert_eq!(users(&read(shop().lists(Lists::NewestFirst), "u jug cup mug\n")), ["mug cup jug"]);

    // The only 0 comes after the rows that are read first.
    let labelled = format!("user,item,label\n{}u,cup,0\n", "u,mug,1\n".repeat(10_001));
    let choices: [(_, Choice); 2] = [
        ("--grade-column label", |it| it.grade_column("label")),
        ("--no-grades", |it| it.ungraded()),
    ];
    assert_eq!(
        settled(&labelled, shop(), choices).map(|user| user.ends_with("cup")),
        [false, true]
    );

    let choices: [(_, Choice); 2] = [
        ("--user-column user", |it| it.user_column("user")),
        ("--user-column session", |it| it.user_column("session")),
    ];
    assert_eq!(
        settled("user,session,item\n0,s1,mug\n0,s2,cup\n", shop(), choices),
        ["mug cup", "mug, cup"]
    );
    let choices: [(_, Choice); 2] = [
        ("--history-column seen", |it| it.history_column("seen")),
        ("--no-history", |it| it.no_history()),
    ];
    assert_eq!(settled("user,seen,item\nu,mug cup,jug\n", shop(), choices), ["mug cup jug", "jug"]);
    let choices: [(_, Choice); 1] =
        [("--data-delimiter ::", |it| it.reading(ReadOptions::new().long_delimiter("::")))];
    assert_eq!(settled("ann::mug cup\nbob::jug pot\n", shop(), choices), ["mug cup, jug pot"]);
    let choices: [(_, Choice); 1] = [("--in-order", |it| it.in_order())];
    assert_eq!(settled("user,items,times\nu,mug cup jug,2 1\n", shop(), choices), ["mug cup jug"]);
}

#[test]
fn the_rows_of_a_test_file_stay_apart() {
    let rows = |options: InteractionOptions, text| read(options.test_file(), text);
    let overlapping = "user_id,history_item_id,item_id,timestamp\nann,['mug'],cup,9\n\
                       ann,\"['mug', 'cup']\",jug,\nNA,[],pot,2\n,['mug'],cup,1\n";
    let log = rows(shop(), overlapping);
    assert_eq!(users(&log), ["mug cup", "mug cup jug", "pot", "mug cup"]);
    assert_eq!(warnings(&log), "");
    let recbole = "session_id:token\titem_id_list:token_seq\titem_id:token\n1\t3\t4\n2\t3 4\t5\n";
    assert_eq!(users(&rows(numbered(9), recbole)), ["3 4", "3 4 5"]);
    let headerless = shop().history_column("1").item_column("2");
    assert_eq!(users(&rows(headerless, "mug cup\tjug\npan\tpot\n")), ["mug cup jug", "pan pot"]);

    let log = rows(shop(), "history,target\nmug mug cup,jug\n0 0 pan,pot\n0 cup pan,pot\n");
    assert_eq!(users(&log), ["mug mug cup jug", "pan pot", "cup pan pot"]);
    assert!(report(&log).contains("padding"));
    let log = rows(shop(), "history,target,split\nmug cup,jug,train\npan,pot,test\n");
    assert_eq!(users(&log), ["pan pot"]);
    let log = rows(shop(), r#"[{"history": ["mug"], "target": ["cup", "jug"]}]"#);
    assert_eq!(users(&log), ["mug cup", "mug jug"]);
}

#[test]
fn a_log_is_no_test_file() {
    for text in ["ann mug cup jug\n", "user,item\nann,mug\n", "user,items\nann,mug cup\n"] {
        let error = shop().test_file().read_from(text.as_bytes(), "log").unwrap_err();
        assert!(error.to_string().contains("no history and target"), "{error}");
    }
}

/// A header and 40 users, each with the three rows that `row` spells from the user and a step.
fn three_steps(header: &str, row: impl Fn(usize, usize) -> String) -> String {
    let rows = (0..40).flat_map(|user| [2, 0, 1].map(|step| row(user, step) + "\n"));
    format!("{header}\n{}", String::from_iter(rows))
}

#[test]
fn a_date_orders_a_log_whatever_its_column_is_called() {
    let date = |step: usize| format!("2024-01-0{} 09:30", step + 1);
    for name in ["played_at", "read_at", "date_paid", "last_watch_dt"] {
        let header = format!("user,item,position,{name}");
        let text =
            three_steps(&header, |user, at| format!("u{user},i{at},{},{}", 3 - at, date(at)));
        assert_eq!(users(&read(InteractionOptions::new(), &text)), ["i0 i1 i2"; 40], "{name}");
        let gap = text.replacen(&date(1), "", 1);
        let error = InteractionOptions::new().read_from(gap.as_bytes(), "log").unwrap_err();
        assert!(error.to_string().contains("line 4"), "{error}");
    }
    let seconds =
        three_steps("user,item,click_timestamp", |user, at| format!("u{user},i{at},{at}"));
    assert_eq!(users(&read(InteractionOptions::new(), &seconds)), ["i0 i1 i2"; 40]);

    let first = three_steps("", |user, at| format!("{},u{user},i{at}", 1_500_000_000 + at));
    let choices: [(_, Choice); 2] = [
        ("--time-column 1", |it| it.time_column("1")),
        ("--user-column 1", |it| it.user_column("1")),
    ];
    let [by_time, by_user] = settled(&first, InteractionOptions::new(), choices);
    assert!(by_time.starts_with("i0 i1 i2, i0") && by_user.starts_with("u0 u1"), "{by_user}");
}

#[test]
fn marks_and_durations_beside_lists_are_neither_items_nor_times() {
    for (header, tail) in [
        ("user,item_ids,stay_time", "\"[A, B, C]\",\"[9, 1, 4]\""),
        ("user,item_id,is_organic", "\"[A, B, C]\",\"[1, 0, 1]\""),
        ("user,history,item_id,target", "\"[A, B]\",C,3"),
        ("user,history,item_id", "A^B,C"),
        ("user,history,item_id", "\"(A, B)\",C"),
        ("user,history,valid,test", "[A],B,C"),
        ("user,history,valid_item,target", "[A],B,C"),
        ("user,sequence_item_ids,sequence_timestamps,zip_code", "\"A,B,C\",\"1,2,3\",B"),
    ] {
        let row = |user: usize| {
            let [a, b, c] = [0, 1, 2].map(|at| (10 * user + at).to_string());
            format!("u{user},{}\n", tail.replace('A', &a).replace('B', &b).replace('C', &c))
        };
        let text = format!("{header}\n{}", String::from_iter((1..120).map(row)));
        let log = read(numbered(2000), &text);
        assert_eq!(users(&log)[..2], ["10 11 12", "20 21 22"], "{header}");
    }
}

#[test]
fn lines_that_begin_with_an_item_have_no_user() {
    let text = "mug cup jug\nmug pot\n";
    assert_eq!(users(&read(shop(), text)), ["mug cup jug", "mug pot"]);
    assert_eq!(users(&read(shop().sequences(), text)), ["cup jug pot"]);
    let asked = InteractionOptions::new().sequences().item_column("1");
    assert_eq!(users(&read(asked, text)), ["mug cup jug", "mug pot"]);
}

#[test]
fn names_of_any_length_are_told_apart() {
    let names =
        Vec::from_iter((1..40).flat_map(|length| ["x", "y"].map(|end| "a".repeat(length) + end)));
    let rows = String::from_iter(names.iter().chain(&names).map(|name| format!("{name},{name}\n")));
    let log = read(InteractionOptions::new().item_column("item"), &format!("user,item\n{rows}"));
    assert_eq!(users(&log), Vec::from_iter(names.iter().map(|name| format!("{name} {name}"))));
}

#[test]
fn a_line_with_commas_does_not_hide_the_others() {
    let text = "ann mug cup\nbob pot\ncy jug, pan\n";
    let error = shop().read_from(text.as_bytes(), "log").unwrap_err();
    assert!(error.to_string().contains("--data-delimiter"), "{error}");
}
