//! The columns that a model names but that are no fields of its own: those inside an embedded struct, and
//! those that it does not load. A derive cannot see into another struct, or into `table!`.

use syn::ext::IdentExt;
use syn::{Ident, Type, parse_quote, parse_quote_spanned};

use crate::attributes::{DeclaredColumn, DieselField, FieldKind};
use crate::model::{Field, Model, Place};

impl Model {
    /// Fills `columns` with those that are declared, and those that the primary key and the indexes name.
    pub(crate) fn gather_columns(&mut self, errors: &mut Vec<syn::Error>) -> syn::Result<()> {
        let mut declared = std::mem::take(&mut self.options.columns);
        declared.retain(|column| self.check_declared(column).map_err(|error| errors.push(error)).is_ok());
        let named = self.primary_key.iter().chain(self.indexes.iter().flat_map(|index| index.named_columns()));
        declared.extend(named.map(|name| DeclaredColumn { name: name.clone(), inside: Vec::new(), ty: None }));
        for DeclaredColumn { name, mut inside, ty } in declared {
            if self.field(&name).is_some() {
                continue;
            }
            if inside.is_empty() && self.primary_key.contains(&name) {
                inside.push(self.holder_of_key(&name)?);
            }
            let default_type = self.default_type(&name).filter(|_| ty.is_none());
            self.defaulted.extend(default_type.is_some().then(|| name.clone()));
            self.columns.push(Field {
                ty: ty.or(default_type).unwrap_or_else(|| parse_quote!(())),
                place: if inside.is_empty() { Place::Unknown } else { Place::Inside(inside) },
                diesel: DieselField::default(),
                is_secret: None,
                name,
            });
        }
        Ok(())
    }

    fn embedded(&self) -> impl Iterator<Item = &Ident> {
        self.fields.iter().filter(|field| field.diesel.kind == FieldKind::Embedded).map(|field| &field.name)
    }

    fn check_declared(&self, column: &DeclaredColumn) -> syn::Result<()> {
        let model = &self.name;
        let name = &column.name;
        if column.inside.is_empty() && self.field(name).is_some() {
            return Err(syn::Error::new(name.span(), format!("`{name}` is a field of `{model}`; remove it from here")));
        }
        match column.inside.first() {
            Some(first) if !self.embedded().any(|field| field.unraw() == first.unraw()) => {
                Err(syn::Error::new(first.span(), format!("`{model}` has no field `{first}` with `#[diesel(embed)]`")))
            }
            _ => Ok(()),
        }
    }

    /// The embedded struct that holds a part of the primary key which is no field.
    fn holder_of_key(&self, key: &Ident) -> syn::Result<Ident> {
        let model = &self.name;
        let mend = match self.embedded().collect::<Vec<_>>()[..] {
            [only] => return Ok(only.clone()),
            [] => "add it, or name the key with `#[diesel(primary_key(…))]`".into(),
            [first, ..] => format!("say which struct holds it, as in `#[identity_cache(columns({first}.{key}))]`"),
        };
        Err(syn::Error::new(key.span(), format!("`{model}` has no field `{key}` for its primary key; {mend}")))
    }

    /// The usual Rust type of a column's SQL type. A column that only orders or filters needs none.
    fn default_type(&self, column: &Ident) -> Option<Type> {
        let of_indexes = self.indexes.iter().flat_map(|index| index.attribute.iter().chain(&index.by));
        let of_parents = self.belongs_to.iter().flat_map(|parent| parent.type_column.iter().chain(&parent.foreign_key));
        // A foreign key that goes by convention is not known yet.
        let may_refer = !self.belongs_to.is_empty() && column.to_string().ends_with("_id");
        if !may_refer && !self.primary_key.iter().chain(of_indexes).chain(of_parents).any(|name| name == column) {
            return None;
        }
        let table = &self.table;
        Some(
            parse_quote_spanned!(column.span()=> __p::DefaultFor<#table::#column, { __p::Probe::<(), #table::#column>::HAS_DEFAULT_TYPE }>),
        )
    }
}
