//! The chart of CPU time per request: a panel of bars for each case, two panels to a row.

use crate::report::time;

const WIDTH: usize = 880;
const TOP: usize = 76;
const PANEL_HEIGHT: usize = 156;
const BAR_PITCH: usize = 26;
const LABEL_WIDTH: usize = 92;
const LONGEST_BAR: f64 = 240.0;

pub struct Panel {
    pub title: &'static str,
    /// A name and its microseconds. The first bar is highlighted.
    pub bars: Vec<(&'static str, f64)>,
}

pub fn draw(panels: &[Panel]) -> String {
    let height = TOP + panels.len().div_ceil(2) * PANEL_HEIGHT - 10;
    let body: String = panels.iter().enumerate().map(|(place, panel)| panel.draw(place)).collect();
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2933">
<title>CPU time per request</title>
<rect width="{WIDTH}" height="{height}" rx="8" fill="#ffffff"/>
<text x="24" y="34" font-size="18" font-weight="bold">CPU time per request</text>
<text x="24" y="55" fill="#5f6b7a">Shorter is better. One thread on its own core, 50 clients, 100-byte values. Each panel has its own scale.</text>
{body}</svg>
"##
    )
}

impl Panel {
    fn draw(&self, place: usize) -> String {
        let (x, y) = (24 + place % 2 * (WIDTH / 2 - 8), TOP + place / 2 * PANEL_HEIGHT);
        let longest = self.bars.iter().map(|bar| bar.1).fold(f64::MIN_POSITIVE, f64::max);
        let mut svg = format!(
            "<g transform=\"translate({x} {y})\">\n<text y=\"16\" font-size=\"14\" font-weight=\"bold\">{}</text>\n",
            self.title
        );
        for (row, &(name, micros)) in self.bars.iter().enumerate() {
            let (colour, weight) =
                if row == 0 { ("#0b7a75", "bold") } else { ("#aab4c0", "normal") };
            let top = 28 + row * BAR_PITCH;
            let length = micros / longest * LONGEST_BAR;
            svg += &format!(
                r#"<g transform="translate(0 {top})" font-weight="{weight}"><text y="14">{name}</text><rect x="{LABEL_WIDTH}" width="{length:.1}" height="19" rx="2" fill="{colour}"/><text x="{:.1}" y="14">{}</text></g>"#,
                LABEL_WIDTH as f64 + length + 6.0,
                time(micros),
            );
            svg.push('\n');
        }
        svg + "</g>\n"
    }
}
