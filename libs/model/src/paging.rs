//! Pages of a list that is ordered by a row id, newest first.

use crate::Invalid;

pub const MAX_PAGE_SIZE: u32 = 500;

pub struct Page {
    size: u32,
    /// Rows on this page have a smaller id.
    pub before: i64,
}

impl Page {
    pub fn new(size: u32, token: &str) -> Result<Self, Invalid> {
        let before = match token {
            "" => i64::MAX,
            token => token
                .parse()
                .map_err(|_| Invalid::new("page_token", "That is not a page of this list."))?,
        };
        Ok(Self { size: if size == 0 { 50 } else { size.min(MAX_PAGE_SIZE) }, before })
    }

    /// One more than fits, to learn whether there is a next page.
    pub fn rows_to_read(&self) -> u64 {
        u64::from(self.size) + 1
    }

    /// Cuts `rows` to the page, and gives the next page's token.
    pub fn finish<T>(&self, rows: &mut Vec<T>, id: impl Fn(&T) -> i64) -> String {
        let more = rows.len() > self.size as usize;
        rows.truncate(self.size as usize);
        rows.last().filter(|_| more).map(|last| id(last).to_string()).unwrap_or_default()
    }
}
