//! Cutting a log at a day, and measuring the days after it.

use burn_static::{
    ErrorKind,
    retrieve::{Next, Query, Retriever},
    train::{Evaluation, FitOn, InteractionOptions, Interactions, Measurement},
};

use crate::{
    failure::{assert_error, assert_fails},
    support::{ask, committed, device, index, log_of, names, pinned_shop, tiny, trained},
};

/// Ann buys `i1` most, and comes twice on the first of May. Cat is new then, and so is `i9`.
const LOG: &str = "invoice,user,item,time
a,ann,i1,2024-01-05 09:00
a,ann,i2,2024-01-05 09:00
b,bob,i3,2024-01-06 09:00
b,bob,i3,2024-01-06 09:00
b,bob,i3,2024-01-06 09:00
c,ann,i1,2024-04-30 23:59
c,ann,i4,2024-04-30 23:59
d,ann,i1,2024-05-01 00:00
d,ann,i9,2024-05-01 00:00
d,ann,i9,2024-05-01 00:00
e,ann,i2,2024-05-01 15:00
f,cat,i5,2024-05-02 09:00
f,cat,i3,2024-05-02 09:00
g,bob,i4,2024-06-01 00:00
";

fn sequences(log: &Interactions) -> Vec<String> {
    log.sequences().map(|items| Vec::from_iter(items).join(" ")).collect()
}

fn until_may() -> Retriever {
    let past = log_of(LOG).until("2024-05-01").unwrap();
    let folder = trained(&tiny().fit_on(FitOn::All), &index(), &past);
    Retriever::open(&folder, None, &device()).unwrap()
}

fn may(model: &Retriever, log: &Interactions) -> Measurement {
    Evaluation::new()
        .since("2024-05-01")
        .until("2024-06-01")
        .measure(model, log, |_, _| ())
        .unwrap()
}

#[test]
fn a_log_ends_at_the_midnight_before_the_day_however_its_times_are_written() {
    let expected = ["i1 i2 i1 i4", "i3 i3 i3"];
    assert_eq!(sequences(&log_of(LOG).until("2024-05-01").unwrap()), expected);
    for (before, after) in [
        ("1714521599", "1714521600"),
        ("1714521599999", "1714521600000"),
        ("20240430", "20240501"),
        ("30/04/2024", "01/05/2024"),
        ("04/30/2024 23:59", "05/01/2024 00:00"),
        ("2024-05-01T01:59:00+02:00", "2024-04-30T20:00:00-04:00"),
    ] {
        let log = log_of(&format!("user,item,time\nann,late,{after}\nann,early,{before}\n"));
        let past = log.until("2024-05-01").unwrap();
        assert_eq!(sequences(&past), ["early"], "{before}");
        assert_eq!(past.unknown_items(&index()).examples, ["early"]);
    }
}

#[test]
fn a_cut_needs_dates_and_a_day_within_them() {
    let refusal = |log: &str, day| log_of(log).until(day).unwrap_err().to_string();
    for undated in ["ann i1 i2 i3\n", "user,item,position\nann,i1,1\nann,i2,2\n"] {
        assert!(refusal(undated, "2024-05-01").contains("no dates"));
    }
    assert!(refusal(LOG, "2024-01-05").contains("after its first day"));
    for day in ["01/05/2024", "2024-05-01 12:00", "May"] {
        assert!(refusal(LOG, day).contains("a day such as 2011-10-01"), "{day}");
    }
}

#[test]
fn a_period_has_the_figures_that_counting_by_hand_gives() {
    let model = until_may();
    let found = may(&model, &log_of(LOG));

    // The next items are i9, i9 and i3. Before May, i3 has sold most, and lately i1 and i4.
    let baselines = found.baselines.unwrap();
    assert_eq!(found.queries, 3);
    assert_eq!(baselines.popularity.recall(1), Some(1.0 / 3.0));
    assert_eq!(baselines.recent_popularity.unwrap().recall(1), Some(0.0));
    assert_eq!(baselines.buy_again.recall(5), Some(1.0 / 3.0), "Ann's second i9");
    assert_eq!(baselines.transitions.recall(5), Some(1.0 / 3.0), "i9 after i9 is of May");

    // Only Ann returns, and her first invoice has i1 and i9.
    let visit = found.next_visit.unwrap();
    assert_eq!(visit.users, 1);
    let counted = &visit.baselines;
    assert_eq!(
        (counted.buy_again.precision(1), counted.buy_again.recall(1)),
        (Some(1.0), Some(0.5))
    );
    assert_eq!(
        (counted.popularity.precision(1), counted.popularity.precision(5)),
        (Some(0.0), Some(0.2))
    );
    assert_eq!(counted.recent_popularity.precision(1), Some(1.0));
    let answer = ask(&model, Query::from_history(["i1", "i2", "i1", "i4"]).next(Next::Visit));
    let right = names(&answer).iter().filter(|name| ["i1", "i9"].contains(name)).count();
    assert_eq!(visit.model.precision(10), Some(right as f64 / 10.0));

    let new = found.new_products.unwrap();
    assert_eq!((new.items, new.next_item.unwrap().cases), (20, 2));
    let has_i9 = names(&answer).contains(&"i9");
    assert_eq!(new.next_visit.unwrap().metrics.recall(10), Some(f64::from(has_i9)));
}

#[test]
fn without_a_column_of_baskets_a_day_is_a_visit() {
    let (model, unnamed) = (until_may(), LOG.replacen("invoice", "slip", 1));
    let by_day = may(&model, &log_of(&unnamed));
    assert_eq!(by_day.queries, 4);
    assert_eq!(by_day.next_visit.unwrap().baselines.buy_again.precision(5), Some(0.4));

    let chosen =
        InteractionOptions::new().basket_column("slip").read_from(unnamed.as_bytes(), "log.csv");
    assert_eq!(may(&model, &chosen.unwrap()).next_visit, may(&model, &log_of(LOG)).next_visit);
}

#[test]
fn a_period_that_the_model_may_have_seen_is_refused() {
    let (model, log) = (until_may(), log_of(LOG));
    let since = |model, day| Evaluation::new().since(day).measure(model, &log, |_, _| ());
    let error = since(&model, "2024-04-30").unwrap_err();
    assert_error(&error, ErrorKind::Mismatch, "so it would be measured on what");
    assert!(error.to_string().contains("through 2024-04-30"), "{error}");
    assert_fails(
        since(pinned_shop(), "2024-01-05"),
        ErrorKind::Mismatch,
        "so it would be measured on what",
    );
    assert_fails(
        since(committed(), "2024-05-01"),
        ErrorKind::Mismatch,
        "the model does not record the days",
    );
    assert_fails(since(&model, "2025-01-01"), ErrorKind::Input, "no user has an item in this");
}

#[test]
fn the_baselines_of_a_test_file_count_no_target_that_a_later_history_holds() {
    let transitions = |rows: &str| {
        let text = format!("history,target\n{rows}");
        let file = InteractionOptions::new().test_file().read_from(text.as_bytes(), "test.csv");
        let found = Evaluation::new().measure(committed(), &file.unwrap(), |_, _| ()).unwrap();
        found.baselines.unwrap().transitions.recall(1).unwrap()
    };
    for later in ["i1 i2 i3 i4 i20,i21", "i2 i3 i4 i20,i21", "i4 i20,i21"] {
        assert_eq!(transitions(&format!("i1 i2 i3 i4,i20\n{later}\n")), 0.0, "{later}");
    }
    assert_eq!(transitions("i4,i20\ni4 i20,i21\n"), 0.0);
    assert_eq!(transitions("i1 i2 i3 i4,i20\ni7 i8 i4 i20 i9,i21\n"), 0.5, "another user's counts");
}

#[test]
fn one_time_that_is_no_date_is_named() {
    let log = log_of("user,item,time\nann,i1,20240105\nbob,i1,20240105\ncat,i1,0\n");
    let warning = log.warnings()[0].to_string();
    assert!(warning.contains("the time 0 is no date"), "{warning}");
    assert!(log_of("user,item,time\nann,i1,1\nann,i2,2\n").warnings().is_empty());
}

#[test]
fn a_run_does_not_resume_with_other_dates_or_baskets() {
    let (trainer, log) = (tiny().fit_on(FitOn::All), log_of(LOG));
    let folder = trained(&trainer, &index(), &log);
    let undated = Interactions::from_sequences(log.sequences());
    for other in [undated, log_of(&LOG.replacen("invoice", "slip", 1))] {
        let error = trainer.start(&index(), &other, &folder, &device()).unwrap_err();
        assert!(error.to_string().contains("other dates or baskets"), "{error}");
    }
}
