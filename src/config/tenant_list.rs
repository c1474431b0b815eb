//! Makes one list of the main file's tenants and the folder's, and knows where each setting was written.

use super::file::Config;
use super::plan::Plan;
use super::tenant::Tenant;
use super::tenant_folder::parse_tenant;
use crate::document::{Document, Located, did_you_mean};
use toml::Spanned;

impl Config {
    /// Fills [`Self::tenants`], and gives each tenant the settings of its plan.
    pub(super) fn gather_tenants(&mut self) -> Result<(), Located> {
        let mut tenants = Vec::new();
        for table in std::mem::take(&mut self.tenant_tables) {
            if table.get_ref().is_unnamed() {
                return Err(self
                    .document
                    .at(&table, "this tenant has no `name`; add one, as in `name = \"acme\"`"));
            }
            tenants.push(table.into_inner());
        }
        for (index, (file_name, file)) in self.document.included.iter().enumerate() {
            let mut tenant = parse_tenant(file_name, file)?;
            tenant.file = Some(index);
            tenants.push(tenant);
        }
        for tenant in &mut tenants {
            self.own_settings.push(Plan::copied_from(tenant));
            self.apply_plan(tenant)?;
            self.tenant_names.insert(tenant.name().to_owned());
        }
        self.tenants = tenants;
        Ok(())
    }

    fn apply_plan(&self, tenant: &mut Tenant) -> Result<(), Located> {
        let Some(wanted) = &tenant.plan else {
            Plan::default().fill_in(tenant);
            return Ok(());
        };
        let Some((name, plan)) = self.plan_named(wanted.get_ref().trim()) else {
            let mut hint = did_you_mean(wanted.get_ref(), self.plans.keys().map(String::as_str));
            if hint.is_empty() {
                hint = format!("; add a [plan.NAME] table for it to {}", self.document.name);
            }
            return Err(self.at_tenant(
                tenant,
                wanted,
                format!("no plan is named {:?}{hint}", wanted.get_ref()),
            ));
        };
        tenant.plan = Some(Spanned::new(wanted.span(), name.clone()));
        plan.fill_in(tenant);
        Ok(())
    }

    /// In any letter case.
    fn plan_named(&self, wanted: &str) -> Option<(&String, &Plan)> {
        let exact = self.plans.get_key_value(wanted);
        exact.or_else(|| self.plans.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted)))
    }

    /// Each plan, and then what each tenant sets itself, with the file that it is written in.
    pub(super) fn written_settings(&self) -> impl Iterator<Item = (&Document, &Plan)> {
        let of_plans = self.plans.values().map(|plan| (&self.document, plan));
        let files = self.tenants.iter().map(|tenant| self.document_of(tenant));
        of_plans.chain(files.zip(&self.own_settings))
    }

    pub(super) fn document_of(&self, tenant: &Tenant) -> &Document {
        match tenant.file {
            Some(index) => &self.document.included[index].1,
            None => &self.document,
        }
    }

    /// A message that points at `value`, which the tenant must have set itself.
    pub(super) fn at_tenant<T>(
        &self,
        tenant: &Tenant,
        value: &Spanned<T>,
        message: impl ToString,
    ) -> Located {
        self.document_of(tenant).at(value, message)
    }
}
