//! Holds one answer against the board.

use crate::board::{Board, Slot, Written};
use crate::models::{CachedProduct, CachedShop, CachedVariant};

/// A write that had returned, and that an answer does not show.
pub struct Suspicion {
    pub missed: Written,
    pub returned_at: i64,
    /// A later write would excuse it. So it stands only if these rows still have these revs.
    pub unless_changed: Vec<(Slot, i64)>,
}

pub struct Check<'a> {
    board: &'a Board,
    /// With hooks a write answers only for the lists that it found the row in and left it in. An
    /// earlier one is for the write that moved the row from there, which may not have returned.
    hooks: bool,
    /// The promise excepts the rows under a product that is being moved.
    through: Option<(Slot, i64)>,
    pub suspicions: Vec<Suspicion>,
}

impl<'a> Check<'a> {
    pub fn new(board: &'a Board, hooks: bool) -> Self {
        Self { board, hooks, through: None, suspicions: Vec::new() }
    }

    pub fn row(&mut self, slot: Slot, rev: Option<i64>) {
        match rev {
            Some(rev) => self.suspect(slot, |posted| posted.rev > rev, false),
            None => self.suspect(slot, |posted| posted.parent != 0, true),
        }
    }

    pub fn by_sku(&mut self, slot: Slot, rev: Option<i64>) {
        let hooks = self.hooks;
        match rev {
            Some(_) => self.row(slot, rev),
            None => self.suspect(slot, |posted| posted.parent != 0 && (!hooks || posted.was == 0), true),
        }
    }

    pub fn by_product(&mut self, product: i32, variants: &[CachedVariant]) {
        variants.iter().for_each(|variant| self.row(Slot::variant(variant.id), Some(variant.rev)));
        let hooks = self.hooks;
        let arrived = |posted: &Written| posted.parent == product && (!hooks || posted.was != product);
        for slot in Slot::variants() {
            self.suspect(slot, |posted| arrived(posted) && variants.iter().all(|row| row.id != slot.0), true);
        }
    }

    pub fn product(&mut self, id: i32, product: Option<&CachedProduct>) {
        self.row(Slot::product(id), product.map(|product| product.rev));
        product.inspect(|product| self.variants(product));
    }

    pub fn shop(&mut self, shop: &CachedShop) {
        let seen: Vec<_> = shop.products().iter().map(|product| (Slot::product(product.id), product.rev)).collect();
        self.embedded(shop.id, Slot::products(), &seen);
        for (product, through) in shop.products().iter().zip(seen) {
            self.through = Some(through);
            self.variants(product);
        }
    }

    /// A query's rows, each the id and the rev of one of a product's variants.
    pub fn listed(&mut self, product: i32, variants: &[(i32, i64)]) {
        let seen: Vec<_> = variants.iter().map(|(id, rev)| (Slot::variant(*id), *rev)).collect();
        self.embedded(product, Slot::variants(), &seen);
    }

    fn variants(&mut self, product: &CachedProduct) {
        let seen: Vec<_> = product.variants().iter().map(|variant| (Slot::variant(variant.id), variant.rev)).collect();
        self.embedded(product.id, Slot::variants(), &seen);
    }

    fn embedded(&mut self, parent: i32, all: impl Iterator<Item = Slot>, seen: &[(Slot, i64)]) {
        let hooks = self.hooks;
        for (slot, rev) in seen {
            self.suspect(
                *slot,
                |posted| posted.rev > *rev && (!hooks || [posted.parent, posted.was].contains(&parent)),
                false,
            );
        }
        for slot in all {
            self.suspect(slot, |posted| posted.parent == parent && seen.iter().all(|(one, _)| *one != slot), true);
        }
    }

    fn suspect(&mut self, slot: Slot, missed: impl Fn(&Written) -> bool, is_absent: bool) {
        if let Some((missed, returned_at)) = self.board.posted(slot, missed) {
            let unless_changed = self.through.into_iter().chain(is_absent.then_some((slot, missed.rev))).collect();
            self.suspicions.push(Suspicion { missed, returned_at, unless_changed });
        }
    }
}
