//! Stage three: mistakes that show within one struct. What concerns another model is checked by
//! constants in the expansion.

use std::collections::HashSet;

use syn::Ident;
use syn::ext::IdentExt;

use crate::attributes::{BelongsTo, Has, Index};
use crate::model::{Model, Place, last_name};

const MOST_COLUMNS: usize = 6;

/// Reports each faulty attribute, and takes it out of the model.
pub(crate) fn validate(model: &mut Model, errors: &mut Vec<syn::Error>) {
    fn sift<T>(items: Vec<T>, errors: &mut Vec<syn::Error>, mut check: impl FnMut(&T) -> syn::Result<()>) -> Vec<T> {
        items.into_iter().filter(|item| check(item).map_err(|error| errors.push(error)).is_ok()).collect()
    }
    let mut names = HashSet::new();
    let mut claim = |name: String, at: &Ident| {
        let twice = || syn::Error::new(at.span(), "this is declared twice; remove one, or rename it");
        names.insert(name).then_some(()).ok_or_else(twice)
    };
    model.indexes = sift(std::mem::take(&mut model.indexes), errors, |index| {
        check_index(model, index)?;
        let columns: Vec<_> =
            index.attribute.iter().map(|name| name.unraw().to_string()).chain(index.part_names()).collect();
        let at = index.attribute.as_ref().unwrap_or(&index.by[0]);
        claim(format!("{} {columns:?}", index.attribute.is_some()), at)?;
        let function = format!("{:?} by {}", index.attribute.as_ref().map(Ident::to_string), index.function_suffix());
        if index.has_no_functions { Ok(()) } else { claim(function, index.name.as_ref().unwrap_or(at)) }
    });
    model.has = sift(std::mem::take(&mut model.has), errors, |has| {
        check_name(&has.name).and_then(|()| check_has(model, has)).and_then(|()| claim(has.name.to_string(), &has.name))
    });
    model.belongs_to = sift(std::mem::take(&mut model.belongs_to), errors, |belongs| {
        check_name(&belongs.name)
            .and_then(|()| check_belongs_to(model, belongs))
            .and_then(|()| claim(belongs.name.to_string(), &belongs.name))
    });
    for belongs in &model.belongs_to {
        let by: Vec<Ident> = belongs.type_column.iter().chain(&belongs.foreign_key).cloned().collect();
        if !belongs.owners.is_empty() && !model.indexes.iter().any(|index| index.is_plain_on(&by)) {
            model.indexes.push(Index { by, has_no_functions: true, ..Index::default() });
        }
    }
}

pub(crate) fn width(columns: &[Ident]) -> syn::Result<()> {
    let too_many = |extra: &Ident| syn::Error::new(extra.span(), format!("a key has at most {MOST_COLUMNS} columns"));
    columns.get(MOST_COLUMNS).map(too_many).map_or(Ok(()), Err)
}

fn known(model: &Model, name: &Ident, or_else: &str) -> syn::Result<()> {
    if model.field(name).is_some_and(|field| !matches!(field.place, Place::Unknown)) {
        return Ok(());
    }
    let columns = model.fields.iter().filter(|field| field.diesel.is_column());
    let fields: Vec<_> = columns.map(|field| format!("`{}`", field.name)).collect();
    let message = format!("`{}` has no column `{name}`; {or_else} one of {}", model.name, fields.join(", "));
    Err(syn::Error::new(name.span(), message))
}

fn check_name(association: &Ident) -> syn::Result<()> {
    if ["all", "by_id", "exists", "multi"].iter().any(|taken| association == taken) {
        let message = format!("its `fetch_{association}` would hide the one that every model has; rename it");
        return Err(syn::Error::new(association.span(), message));
    }
    Ok(())
}

fn check_index(model: &Model, index: &Index) -> syn::Result<()> {
    if index.unique && index.limit.is_some() {
        return Err(syn::Error::new(index.by[0].span(), "a unique index finds one row; remove `unique` or `limit`"));
    }
    if let Some(twice) = index.by.iter().enumerate().find(|(at, name)| index.by[..*at].contains(name)) {
        return Err(syn::Error::new(twice.1.span(), format!("`{}` is given twice; remove one", twice.1)));
    }
    if index.attribute.is_none() && index.by == model.primary_key && index.lowered.is_empty() {
        return Err(syn::Error::new(
            index.by[0].span(),
            "the primary key needs no index; remove this, and call `fetch_by_id`",
        ));
    }
    if let Some(id) = index.attribute.as_ref().filter(|field| *field == "id") {
        return Err(syn::Error::new(id.span(), "use `#[cache_index(…)]`, which has `fetch_id_by_…`"));
    }
    if let Some(name) = index.name.as_ref().filter(|name| *name == "id" && index.attribute.is_none()) {
        return Err(syn::Error::new(
            name.span(),
            "its `fetch_by_id` would hide the one that every model has; rename it",
        ));
    }
    width(&index.by)
}

fn check_has(model: &Model, has: &Has) -> syn::Result<()> {
    let fail = |at: &Ident, message: String| Err(syn::Error::new(at.span(), message));
    let name = &model.name;
    let wanted = model.primary_key.len();
    if has.embed && has.target.is_ident(name) {
        return fail(
            last_name(&has.target),
            format!("`{name}` would embed itself without end; remove `embed` to cache the ids"),
        );
    }
    if has.foreign_key.len() != wanted {
        let mend = format!("the primary key of `{name}` has {wanted} column(s); name as many with `foreign_key = (…)`");
        return fail(&has.foreign_key[0], mend);
    }
    if has.through.is_none() && !has.target_key.is_empty() {
        return fail(&has.target_key[0], "`target_key` names a column of a join model; add `through = …`".into());
    }
    if has.polymorphic.is_none() && (has.type_column.is_some() || has.type_name.is_some()) {
        return fail(&has.name, "`type_column` and `type_name` need `polymorphic = …`".into());
    }
    if has.through.is_some() && has.foreign_key == has.target_key {
        return fail(
            &has.name,
            "the join model's two keys must differ; name them with `foreign_key = …` and `target_key = …`".into(),
        );
    }
    if has.through.is_none() && has.target.is_ident(name) && has.foreign_key == model.primary_key {
        return fail(&has.name, "name the column that refers to the parent with `foreign_key = …`".into());
    }
    Ok(())
}

fn check_belongs_to(model: &Model, belongs: &BelongsTo) -> syn::Result<()> {
    belongs.foreign_key.iter().try_for_each(|key| known(model, key, "add it, or set `foreign_key` to"))?;
    belongs.type_column.iter().try_for_each(|column| known(model, column, "add it, or set `type_column` to"))?;
    let mend = match (belongs.owners.is_empty(), belongs.type_column.is_some()) {
        (true, true) => "`type_column` needs `polymorphic(…)`",
        (false, _) if belongs.foreign_key.len() > 1 => "a polymorphic owner has a key of one column",
        (false, _) if belongs.target.get_ident().is_none() => {
            "give the enum that is to be defined a plain name, as in `owner: Owner`"
        }
        _ => return width(&belongs.foreign_key),
    };
    Err(syn::Error::new(belongs.name.span(), mend))
}
