//! Stage two: the struct and all its attributes, with Diesel's conventions filled in.

use heck::ToSnakeCase;
use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Data, DeriveInput, Fields, Ident, LitStr, Path, Type, Visibility};

use crate::attributes::{BelongsTo, DieselField, DieselStruct, Has, Index, Options, all_limit, secrecy};

/// One field of the struct, with its attributes.
pub(crate) struct Field {
    pub(crate) name: Ident,
    pub(crate) ty: Type,
    pub(crate) diesel: DieselField,
    pub(crate) place: Place,
    /// `None` if it has not been declared either way.
    pub(crate) is_secret: Option<bool>,
}

/// Where a row holds a value.
pub(crate) enum Place {
    /// In the struct's own field.
    Own,
    /// In a field of an embedded struct, to which these fields lead.
    Inside(Vec<Ident>),
    /// Nowhere that the derive knows of.
    Unknown,
}

impl Field {
    /// Its column's name in `table!`.
    pub(crate) fn column(&self) -> &Ident {
        self.diesel.column.as_ref().unwrap_or(&self.name)
    }

    /// The expression for it in `row`, if its place is known.
    pub(crate) fn in_row(&self, row: &TokenStream) -> Option<TokenStream> {
        let name = &self.name;
        match &self.place {
            Place::Own => Some(quote!(#row.#name)),
            Place::Inside(path) => Some(quote!(#row #(.#path)*.#name)),
            Place::Unknown => None,
        }
    }
}

/// The struct with all its attributes parsed, from which the code is generated.
pub(crate) struct Model {
    pub(crate) visibility: Visibility,
    pub(crate) name: Ident,
    pub(crate) table: Path,
    pub(crate) fields: Vec<Field>,
    /// The columns that it names, and that are none of `fields`.
    pub(crate) columns: Vec<Field>,
    /// Those of `columns` that take the usual Rust type of their SQL type.
    pub(crate) defaulted: Vec<Ident>,
    pub(crate) primary_key: Vec<Ident>,
    pub(crate) indexes: Vec<Index>,
    pub(crate) has: Vec<Has>,
    pub(crate) belongs_to: Vec<BelongsTo>,
    pub(crate) options: Options,
    pub(crate) all_limit: Option<usize>,
}

pub(crate) fn last_name(path: &Path) -> &Ident {
    &path.segments[path.segments.len() - 1].ident
}

fn suffixed(name: &Ident, suffix: &str, span: Span) -> Ident {
    format_ident!("{}{suffix}", name.unraw().to_string().to_snake_case(), span = span)
}

impl Model {
    /// Fails only if there is nothing to expand. Lesser mistakes go to `errors`.
    pub(crate) fn gather(input: &DeriveInput, errors: &mut Vec<syn::Error>) -> syn::Result<Self> {
        let name = input.ident.clone();
        let Data::Struct(syn::DataStruct { fields: Fields::Named(fields), .. }) = &input.data else {
            return Err(syn::Error::new(name.span(), "`IdentityCache` needs a struct with named fields"));
        };
        if let Some(parameter) = input.generics.params.first() {
            return Err(syn::Error::new_spanned(
                parameter,
                "a cached model owns its data and is not generic; remove this parameter",
            ));
        }
        let field = |field: &syn::Field| {
            Some(Field {
                name: field.ident.clone()?,
                ty: field.ty.clone(),
                diesel: DieselField::read(&field.attrs),
                place: Place::Own,
                is_secret: secrecy(&field.attrs).map_err(|error| errors.push(error)).unwrap_or(None),
            })
        };
        let diesel = DieselStruct::read(&input.attrs);
        let mut model = Self {
            visibility: input.vis.clone(),
            table: diesel.table.unwrap_or_else(|| suffixed(&name, "s", name.span()).into()),
            fields: fields.named.iter().filter_map(field).collect(),
            primary_key: if diesel.primary_key.is_empty() {
                vec![Ident::new("id", name.span())]
            } else {
                diesel.primary_key
            },
            name,
            columns: Vec::new(),
            defaulted: Vec::new(),
            indexes: Vec::new(),
            has: Vec::new(),
            belongs_to: Vec::new(),
            options: Options::default(),
            all_limit: None,
        };
        crate::validate::width(&model.primary_key)?;
        for attribute in &input.attrs {
            let read = match attribute.path().get_ident().map(Ident::to_string).unwrap_or_default().as_str() {
                "cache_index" => Index::parse(attribute, false).map(|index| model.indexes.push(index)),
                "cache_attribute" => Index::parse(attribute, true).map(|index| model.indexes.push(index)),
                "cache_has_many" => Has::parse(attribute, false).map(|has| model.has.push(has)),
                "cache_has_one" => Has::parse(attribute, true).map(|has| model.has.push(has)),
                "cache_belongs_to" => BelongsTo::parse(attribute).map(|belongs| model.belongs_to.push(belongs)),
                "cache_all" => all_limit(attribute).map(|limit| model.all_limit = Some(limit)),
                "identity_cache" => model.options.read(attribute),
                _ => Ok(()),
            };
            errors.extend(read.err());
        }
        model.gather_columns(errors)?;
        model.apply_conventions(&diesel.belongs_to);
        Ok(model)
    }

    /// Its fields, and then its other columns.
    pub(crate) fn fields_and_columns(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().chain(&self.columns)
    }

    /// The field that has this name, or whose column has.
    pub(crate) fn field(&self, name: &Ident) -> Option<&Field> {
        let columns = || self.fields_and_columns().filter(|field| field.diesel.is_column());
        let name = name.unraw();
        columns()
            .find(|field| field.name.unraw() == name)
            .or_else(|| columns().find(|field| field.column().unraw() == name))
    }

    fn apply_conventions(&mut self, diesel_parents: &[(Path, Ident)]) {
        let own = self.name.clone();
        let resolve = |path: &mut Path| {
            if path.is_ident("Self") {
                *path = Ident::new(&own.unraw().to_string(), last_name(path).span()).into();
            }
        };
        for index in self.indexes.iter_mut().filter(|index| index.by.is_empty()) {
            (index.by, index.unique) = (self.primary_key.clone(), true);
        }
        for has in &mut self.has {
            resolve(&mut has.target);
            let holder = last_name(has.through.as_ref().unwrap_or(&has.target)).span();
            if has.foreign_key.is_empty() {
                let (stem, span) = has.polymorphic.as_ref().map_or((&own, holder), |owner| (owner, owner.span()));
                has.foreign_key = vec![suffixed(stem, "_id", span)];
            }
            if has.through.is_some() && has.target_key.is_empty() {
                has.target_key = vec![suffixed(last_name(&has.target), "_id", holder)];
            }
            if let Some(owner) = &has.polymorphic {
                has.type_column.get_or_insert_with(|| suffixed(owner, "_type", owner.span()));
                has.type_name.get_or_insert_with(|| LitStr::new(&own.unraw().to_string(), owner.span()));
            }
        }
        let mut belongs_to = std::mem::take(&mut self.belongs_to);
        for belongs in &mut belongs_to {
            resolve(&mut belongs.target);
            belongs.owners.iter_mut().for_each(|owner| resolve(&mut owner.model));
            let span = belongs.name.span();
            let parent = last_name(&belongs.target);
            if belongs.foreign_key.is_empty() {
                let by_name = suffixed(&belongs.name, "_id", span);
                let declared =
                    diesel_parents.iter().find(|(path, _)| last_name(path) == parent).map(|(_, key)| key.clone());
                let guesses = [Some(by_name.clone()), declared, Some(suffixed(parent, "_id", span))];
                // A model's own key is named like a reference to it.
                let usable =
                    |key: &Ident| self.field(key).is_some() && !(*parent == own && self.primary_key.contains(key));
                belongs.foreign_key = vec![guesses.into_iter().flatten().find(usable).unwrap_or(by_name)];
            }
            if !belongs.owners.is_empty() {
                belongs.type_column.get_or_insert_with(|| suffixed(&belongs.name, "_type", span));
            }
        }
        self.belongs_to = belongs_to;
    }
}
