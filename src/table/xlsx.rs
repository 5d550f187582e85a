//! One sheet of an Excel workbook as rows. A formula counts as the value that was saved with it.

use std::io::Cursor;

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx, XlsxError};

use super::{
    Expected, FileOptions, Format, MAX_COLUMNS, Place, ReadError, Readings, Result, Row, RowSink,
    Source, Table, Value, excerpt, grid,
    source::{expansion_limit, past_expansion_limit},
};

pub(super) fn read(
    source: Source,
    options: &FileOptions,
    expected: &Expected,
    sink: RowSink,
) -> Result<Table> {
    let bytes = source.into_bytes()?;
    let mut room = expansion_limit(bytes.len() as u64);
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let mut readings = Readings::of("the table");
    for sheet in &sheets {
        let holds = match &options.sheet {
            Some(wanted) => sheet.name.eq_ignore_ascii_case(wanted),
            None => sheet.visible == SheetVisible::Visible && is_table(&mut workbook, &sheet.name),
        };
        let flag = options.flag("sheet", &sheet.name);
        readings = readings.or(holds, Some(&sheet.name), excerpt(&sheet.name), &flag);
    }
    let first = sheets.iter().find(|sheet| sheet.visible == SheetVisible::Visible);
    let first = first.filter(|_| options.sheet.is_none()).map(|sheet| &sheet.name);
    let Some(sheet) = readings.settle()?.or(first) else {
        let names: Vec<_> = sheets.iter().take(20).map(|sheet| excerpt(&sheet.name)).collect();
        return Err(ReadError::columns(format!("found no such sheet among {}", names.join(", "))));
    };

    let merged = workbook.merge_cells_by_sheet_name(sheet).map_err(unreadable)?;
    let mut first_without_value = None;
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let mut pending = cells.next_cell_with_formula_metadata().map_err(unreadable)?;
    let next = |row: &mut Row| {
        while let Some((number, _)) = pending.as_ref().map(|cell| cell.pos) {
            let place = Place::line(u64::from(number) + 1);
            row.reset(place.clone());
            let mut filled = 0;
            while let Some(cell) = pending.take_if(|cell| cell.pos.0 == number) {
                let (column, text) = (cell.pos.1 as usize, text(&cell.value));
                pending = cells.next_cell_with_formula_metadata().map_err(unreadable)?;
                if text.is_empty() {
                    if cell.formula.is_some() && cell.value == DataRef::Empty {
                        first_without_value.get_or_insert(place.clone().column(column + 1));
                    }
                    continue;
                } else if column >= MAX_COLUMNS {
                    return Err(ReadError::limit("columns", MAX_COLUMNS).at(place));
                } else if column < filled {
                    return Err(ReadError::syntax("the cells are out of order").at(place));
                }
                // Many cells can refer to one long string.
                let left = room.checked_sub((text.len() + column - filled) as u64);
                room = left.ok_or_else(|| past_expansion_limit("the sheet"))?;
                (filled..column).for_each(|_| row.push(""));
                row.push(&text);
                filled = column + 1;
            }
            if !row.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    };
    // A sheet is read as it would be when saved as TSV.
    let mut table = grid::read(Format::Xlsx, Some(b'\t'), next, options, expected, sink)?;
    if let Some(place) = first_without_value {
        table.warn(
            place,
            "this formula has no saved value, so it is missing: open and save the workbook",
        );
    }
    if let Some(area) = merged.iter().find(|area| area.end.0 > area.start.0) {
        let place = Place::line(u64::from(area.start.0) + 1).column(area.start.1 as usize + 1);
        table.warn(
            place,
            "of cells that are merged over several rows, only the first has the value",
        );
    }
    table.note(format!("sheet {}", excerpt(sheet)));
    Ok(table)
}

/// Whether a sheet has many rows, or two with a second cell, and so is more than a note.
fn is_table(workbook: &mut Xlsx<Cursor<bytes::Bytes>>, sheet: &str) -> bool {
    let Ok(mut cells) = workbook.worksheet_cells_reader(sheet) else { return true };
    let filled = std::iter::from_fn(|| cells.next_cell().ok()?);
    let filled = filled.filter(|cell| *cell.get_value() != DataRef::Empty).take(MAX_COLUMNS * 2);
    let rows: Vec<_> = filled.map(|cell| cell.get_position().0).collect();
    let rows: Vec<_> = rows.chunk_by(|a, b| a == b).collect();
    rows.len() > 32 || rows.iter().filter(|row| row.len() > 1).count() > 1
}

fn text(value: &DataRef) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::SharedString(text) => text.to_string(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => Value::Number(*number).to_string(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::DateTime(moment) => date_text(moment),
        DataRef::Error(error) => error.to_string(),
    }
}

fn date_text(moment: &ExcelDateTime) -> String {
    /// The days from Excel's first to the end of the year 9999.
    const DAYS: std::ops::Range<f64> = 0.0..2_958_466.0;
    let days = moment.as_f64();
    if moment.is_duration() || !DAYS.contains(&days) {
        return Value::Number(days).to_string();
    }
    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    let clock = format!("{hour:02}:{minute:02}:{second:02}.{milli:03}");
    let clock = clock.trim_end_matches(".000");
    match () {
        () if days < 1.0 => clock.into(),
        () if days.fract() == 0.0 => date,
        () => format!("{date}T{clock}"),
    }
}

fn unreadable(error: XlsxError) -> ReadError {
    ReadError::syntax(format!("not readable as an Excel workbook: {:.200}", error.to_string()))
}
