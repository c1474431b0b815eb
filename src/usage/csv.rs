//! A usage report as CSV (RFC 4180) in which a spreadsheet finds no formula.

use super::report::UsageRow;

const HEADER: &str = "tenant,day,jobs,cpu_ms,wall_ms,session_ms,disk_mb_ms,egress_bytes,tokens,usd\r\n";
/// A cell that begins with one of these is a formula. Some spreadsheets take the full-width forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// Where a spreadsheet may begin a new cell, if it is set to another separator than the comma.
const OTHER_SEPARATORS: [char; 4] = [';', '\t', '\r', '\n'];

pub fn to_csv(rows: &[UsageRow]) -> String {
    let mut csv = HEADER.to_owned();
    for row in rows {
        let UsageRow {
            tenant,
            day,
            jobs,
            cpu_ms,
            wall_ms,
            session_ms,
            disk_mb_ms,
            egress_bytes,
            tokens,
            usd,
        } = row;
        let tenant = text_cell(tenant);
        csv += &format!(
            "{tenant},{day},{jobs},{cpu_ms:.3},{wall_ms:.3},{session_ms},{disk_mb_ms},{egress_bytes},{tokens},{usd:.6}\r\n"
        );
    }
    csv
}

/// An apostrophe in front makes a spreadsheet take a formula for text.
fn text_cell(text: &str) -> String {
    let mut cell = String::new();
    for part in text.split_inclusive(OTHER_SEPARATORS) {
        if part.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(FORMULA_STARTS) {
            cell.push('\'');
        }
        cell.push_str(part);
    }
    if cell.contains([',', '"']) || cell.contains(OTHER_SEPARATORS) {
        return format!("\"{}\"", cell.replace('"', "\"\""));
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::text_cell;

    #[test]
    fn a_name_is_never_a_formula_and_never_leaves_its_cell() {
        for (name, cell) in [
            ("acme-1", "acme-1"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-a,\"b\"", "\"'-a,\"\"b\"\"\""),
            ("a;+1", "\"a;'+1\""),
            ("\t=1", "\"\t'=1\""),
        ] {
            assert_eq!(text_cell(name), cell);
        }
    }
}
