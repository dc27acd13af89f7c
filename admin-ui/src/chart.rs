//! A bar chart as SVG. Its coordinates are percentages, so it fills any width while its text
//! keeps its size.

use gatepass_model::time;
use gatepass_proto::transactions::count_by_day_response::Day;
use maud::{Markup, html};

/// These heights are in thousandths of the chart.
const TOP: u64 = 80;
const BASE: u64 = 890;

pub fn by_day(days: &[Day]) -> Markup {
    let ceiling = ceiling(days.iter().map(|day| day.issued.max(day.failed)).max().unwrap_or(0));
    let height = |count: u64| (count * (BASE - TOP)).div_ceil(ceiling);
    let slot = 1000 / days.len().max(1) as u64;
    let (issued, failed) =
        days.iter().fold((0, 0), |sum, day| (sum.0 + day.issued, sum.1 + day.failed));
    html! {
        p.legend.quiet {
            span.issued aria-hidden="true" { "■ " } (issued) " issued\u{2003}"
            span.failed aria-hidden="true" { "■ " } (failed) " failed sign-ins and unfinished attempts"
        }
        svg.chart role="img" aria-label="Certificates issued and failures, for each day in UTC" {
            @for level in [0, ceiling / 2, ceiling] {
                @let y = percent(BASE - height(level));
                line x1="0" x2="100%" y1=(y) y2=(y) {}
                @if level > 0 { text x="0" y=(y) dy="-4" { (level) } }
            }
            @for (index, day) in (0..).zip(days) {
                @let (left, date) = (index * slot + slot / 6, time::format(day.start, "%-d %b"));
                @for (class, count, x) in [("issued", day.issued, left), ("failed", day.failed, left + slot * 2 / 5)] {
                    rect class=(class) x=(percent(x)) y=(percent(BASE - height(count))) width=(percent(slot * 2 / 5)) height=(percent(height(count))) {
                        title { (date) ": " (count) " " (class) }
                    }
                }
                @if (days.len() as u64 - 1 - index).is_multiple_of(6) {
                    text x=(percent(left + slot * 2 / 5)) y="98%" text-anchor="middle" { (date) }
                }
            }
        }
    }
}

/// The first of 2, 4, 10, 20, 40, 100 and so on that reaches `highest`. Each has a whole half.
fn ceiling(highest: u64) -> u64 {
    let steps = (0..18).flat_map(|power| [2, 4, 10].map(|step| step * 10_u64.pow(power)));
    steps.into_iter().find(|&step| step >= highest).unwrap_or(highest)
}

fn percent(thousandths: u64) -> String {
    format!("{}.{}%", thousandths / 10, thousandths % 10)
}
