// api/ is the C++ library: it records the user's model as formulas, and passes calls on to a job.
#include <cmath>

#include "api/real.hpp"
#include "core/text.hpp"
#include "jobs/stepper.hpp"

namespace ipf {
namespace {

using impl::Access;
using impl::Origin;
using impl::Syntax;

Real named(Syntax::Kind kind, const std::string& name) { return Access::real(impl::make_syntax(kind, name)); }

impl::Formula formula(const Real& real, const std::string& key) { return {Access::syntax(real), "", {.key = key}}; }

}  // namespace

struct Model::Parts {
  impl::ModelSpec spec;
  std::map<const Syntax*, std::size_t> state_index;
  std::vector<Real> states;  ///< keeps those addresses alive

  impl::StateSpec& state(const Real& real) {
    const auto found = state_index.find(Access::syntax(real).get());
    if (found == state_index.end())
      throw impl::InputError("the first argument must be a value that this model's state() returned");
    return spec.states[found->second];
  }

  void set(const Real& real, impl::Formula impl::StateSpec::*field, const char* key, const Real& value) {
    impl::StateSpec& found = state(real);
    found.*field = formula(value, "state." + found.name + "." + key);
  }
};

Model::Model(double start, double step, const std::string& scheme) : parts_(std::make_unique<Parts>()) {
  const auto* found = std::ranges::find(impl::scheme_names, scheme);
  if (found == impl::scheme_names.end()) {
    Origin{}.refuse("unknown scheme {}{}", impl::in_quotes(scheme),
                    impl::suggestion(scheme, {impl::scheme_names.begin(), impl::scheme_names.end()}));
  }
  if (!(step > 0) || !std::isfinite(start + step))
    Origin{}.refuse("the start must be finite and the step positive, not {} and {}", start, step);
  parts_->spec = {start, step, static_cast<impl::Scheme>(found - impl::scheme_names.begin())};
}

Model::~Model() = default;
Model::Model(Model&&) noexcept = default;
Model& Model::operator=(Model&&) noexcept = default;

Real Model::time() { return named(Syntax::Kind::name, "t"); }
Real Model::dt() { return named(Syntax::Kind::name, "dt"); }
Real Model::observed_value() { return named(Syntax::Kind::name, "value"); }
Real Model::column(const std::string& name) { return named(Syntax::Kind::column, name); }

Real Model::parameter(const std::string& name, double value) {
  parts_->spec.parameters.push_back({name, {value}, false, {.key = "parameters." + name}});
  return named(Syntax::Kind::name, name);
}

Real Model::state(const std::string& name, const Real& initial) {
  Real state = parts_->states.emplace_back(named(Syntax::Kind::name, name));
  parts_->state_index[Access::syntax(state).get()] = parts_->spec.states.size();
  parts_->spec.states.push_back({.name = name, .origin = {.key = "state." + name}});
  parts_->set(state, &impl::StateSpec::initial, "initial", initial);
  return state;
}

Real Model::state(const std::string& name, const Distribution& initial) { return state(name, initial.call_); }

Real Model::draw(const std::string& name, const Distribution& distribution) {
  parts_->spec.draws.push_back({name, formula(distribution.call_, "draw." + name)});
  return named(Syntax::Kind::name, name);
}

void Model::set_reset(const Real& state) { parts_->state(state).resets = true; }

void Model::set_drift(const Real& state, const Real& drift) {
  parts_->set(state, &impl::StateSpec::drift, "drift", drift);
}
void Model::set_next(const Real& state, const Real& next) { parts_->set(state, &impl::StateSpec::next, "next", next); }
void Model::set_min(const Real& state, const Real& min) { parts_->set(state, &impl::StateSpec::min, "min", min); }
void Model::set_max(const Real& state, const Real& max) { parts_->set(state, &impl::StateSpec::max, "max", max); }

void Model::add_noise(const Real& state, const Real& size, const std::string& source) {
  impl::StateSpec& found = parts_->state(state);
  const std::string& name = source.empty() ? found.name : source;
  if (std::ranges::count(found.noises, name, &impl::NoiseSpec::source) > 0)
    found.origin.refuse("it already has noise from {}", impl::in_quotes(name));
  found.noises.push_back({name, formula(size, "state." + found.name + ".noise")});
}

void Model::observe(const std::string& name, const Distribution& distribution, std::optional<double> period) {
  const std::string key = "observe." + name;
  if (std::ranges::count(parts_->spec.observations, name, &impl::ObserveSpec::name) > 0)
    Origin{.key = key}.refuse("it is declared twice");
  parts_->spec.observations.push_back(
      {name, {.key = key}, {}, formula(distribution.call_, key), period ? formula(*period, key) : impl::Formula{}});
}

void Model::censor(const std::string& name, const std::optional<Real>& below, const std::optional<Real>& above) {
  const std::string key = "observe." + name;
  const auto found = std::ranges::find(parts_->spec.observations, name, &impl::ObserveSpec::name);
  if (found == parts_->spec.observations.end())
    Origin{.key = key}.refuse("there is no such observation; call observe() first");
  if (below) found->censored_below = formula(*below, key + ".censored_below");
  if (above) found->censored_above = formula(*above, key + ".censored_above");
}

struct Filter::Parts {
  Parts(const impl::ModelSpec& spec, MPI_Comm ranks, const std::vector<std::string>& settings)
      : communicator(ranks), stepper(spec, settings, communicator) {}

  impl::Communicator communicator;
  impl::Stepper stepper;
};

Filter::Filter(const Model& model, MPI_Comm communicator, const std::vector<std::string>& settings)
    : parts_(std::make_unique<Parts>(model.parts_->spec, communicator, settings)) {}

Filter::~Filter() = default;
Filter::Filter(Filter&&) noexcept = default;
Filter& Filter::operator=(Filter&&) noexcept = default;

std::optional<double> Filter::time() const { return parts_->stepper.time(); }

Estimate Filter::assimilate(double time, const std::map<std::string, double>& values) {
  impl::Report report = parts_->stepper.assimilate(time, values);
  impl::Estimate& estimate = report.estimate;
  std::vector<std::string> warnings;
  for (const impl::Concern& concern : report.concerns) warnings.push_back(concern.message);
  return {time,         std::move(estimate.mean), std::move(estimate.sd),
          estimate.ess, estimate.log_likelihood,  std::move(warnings)};
}

void Filter::save(const std::string& path) { parts_->stepper.save(path); }
void Filter::load(const std::string& path) { parts_->stepper.load(path); }

}  // namespace ipf
