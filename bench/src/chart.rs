//! The leads by kind of query, as SVG: a bar for the geometric mean and a dot for each query.

use crate::report::{geometric_mean, times};

const WIDTH: f64 = 760.0;
const LEFT: f64 = 170.0;
const TOP: f64 = 64.0;
const ROW: f64 = 26.0;

/// The axis is logarithmic, and runs from 1x to 10,000x.
const DECADES: i32 = 4;
const DECADE: f64 = 136.0;

fn x(lead: f64) -> f64 {
    (LEFT + lead.log10().clamp(-0.1, DECADES.into()) * DECADE).round()
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r##"<text x="{x}" y="{y}" text-anchor="{anchor}" fill="#222">{content}</text>"##)
}

pub fn draw(kinds: &[(&str, Vec<f64>)]) -> String {
    let bottom = TOP + ROW * kinds.len() as f64;
    let height = bottom + 32.0;
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(
            16.0,
            24.0,
            "start",
            "Times faster than the better of pg_trgm (GIN) and a sequential scan",
        ),
        text(16.0, 44.0, "start", "A bar is the geometric mean, and a dot is one query."),
    ];
    for lead in (0..=DECADES).map(|decade| 10f64.powi(decade)) {
        svg.push(format!(r##"<path d="M{} {TOP}V{bottom}" stroke="#ccc"/>"##, x(lead)));
        svg.push(text(x(lead), bottom + 18.0, "middle", &format!("{lead}x")));
    }
    for (row, (kind, leads)) in kinds.iter().enumerate() {
        let (y, mean) = (TOP + ROW * (row as f64 + 0.5), geometric_mean(leads));
        svg.push(text(16.0, y + 4.0, "start", kind));
        svg.push(text(LEFT - 18.0, y + 4.0, "end", &times(mean)));
        svg.push(format!(
            r##"<path d="M{LEFT} {y}H{}" stroke="#9cc3e6" stroke-width="18"/>"##,
            x(mean)
        ));
        let dot = |&lead| {
            format!(r##"<circle cx="{}" cy="{y}" r="3" fill="#1b4a73" opacity=".7"/>"##, x(lead))
        };
        svg.extend(leads.iter().map(dot));
    }
    svg.join("\n") + "\n</svg>\n"
}
