// api/ is the C++ library: it records the user's model as formulas, and passes calls on to a job.
#include <cmath>

#include "api/real.hpp"
#include "core/text.hpp"
#include "jobs/online_filter.hpp"

namespace ipf {
namespace {

using impl::Access;
using impl::Origin;
using impl::Syntax;

Real named(Syntax::Kind kind, const std::string& name) { return Access::real(impl::make_syntax(kind, name)); }

impl::Formula formula(const Real& real, const std::string& key) { return {Access::syntax(real), "", {.key = key}}; }

template <class Enum>
Enum choice(const Origin& origin, const char* what, const std::string& name, std::span<const char* const> names) {
  const auto found = std::ranges::find(names, name);
  if (found == names.end())
    origin.refuse("unknown {} {}{}", what, impl::in_quotes(name), impl::suggestion(name, {names.begin(), names.end()}));
  return static_cast<Enum>(found - names.begin());
}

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
  const auto chosen = choice<impl::Scheme>({}, "scheme", scheme, impl::scheme_names);
  if (!(step > 0) || !std::isfinite(start + step))
    Origin{}.refuse("the start must be finite and the step positive, not {} and {}", start, step);
  parts_->spec = {start, step, chosen};
}

Model::~Model() = default;
Model::Model(Model&&) noexcept = default;
Model& Model::operator=(Model&&) noexcept = default;

Real Model::time() { return named(Syntax::Kind::name, "t"); }
Real Model::dt() { return named(Syntax::Kind::name, "dt"); }
Real Model::observed_value() { return named(Syntax::Kind::name, "value"); }
Real Model::index(std::size_t axis) {
  if (axis > 2) Origin{}.refuse("an array has at most three axes, counted from 0, so there is no axis {}", axis);
  return named(Syntax::Kind::name, std::string(1, "ijk"[axis]));
}
Real Model::column(const std::string& name) { return named(Syntax::Kind::column, name); }

Real Model::parameter(const std::string& name, double value) {
  parts_->spec.parameters.push_back({name, {value}, {}, {.key = "parameters." + name}});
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

Real Model::array_parameter(const std::string& name, const std::vector<std::size_t>& shape,
                            const std::vector<double>& values) {
  impl::ParameterSpec parameter{name, values, {}, {.key = "parameters." + name}};
  for (const std::size_t length : shape) parameter.axes.push_back({length});
  if (values.empty() || shape.empty() || shape.size() > 3 || impl::element_count(parameter.axes) != values.size())
    parameter.origin.refuse("its shape must be one to three lengths whose product is the number of values, {}",
                            values.size());
  parts_->spec.parameters.push_back(std::move(parameter));
  return named(Syntax::Kind::name, name);
}

void Model::set_size(const Real& state, std::size_t size) {
  impl::StateSpec& found = parts_->state(state);
  if (size == 0) found.origin.refuse("a size is at least 1");
  found.axes = {{size}};
}

void Model::set_grid(const std::vector<Real>& states, const std::vector<GridAxis>& axes) {
  const Origin origin{.key = "grid"};
  if (!parts_->spec.grid.empty() || axes.empty() || axes.size() > 3)
    origin.refuse("a model has one grid, of one to three axes");
  impl::Axes grid;
  for (const auto& [size, spacing, start, boundary] : axes) {
    const impl::GridAxis line{std::string(1, "xyz"[grid.size()]), spacing, start,
                              choice<impl::Boundary>(origin, "boundary", boundary, impl::boundary_names)};
    if (size == 0 || !(spacing > 0) || !std::isfinite(spacing + start))
      origin.refuse("each axis needs a size and a spacing that are positive, and a finite origin");
    grid.push_back({size, nullptr, std::make_shared<impl::GridAxis>(line)});
  }
  for (const Real& state : states) parts_->state(state).axes = grid;
  parts_->spec.grid = std::move(grid);
}

void Model::set_correlation(const Real& state, double noise_length, double initial_length) {
  impl::StateSpec& found = parts_->state(state);
  if (found.axes.empty())
    found.origin.refuse("only an array has a correlation length; call set_size() or set_grid() first");
  if (!(noise_length >= 0 && initial_length >= 0) || !std::isfinite(noise_length + initial_length))
    found.origin.refuse("a correlation length must be finite, and 0 or more");
  found.noise_correlation = noise_length;
  found.initial_correlation = initial_length;
}

Real Model::draw(const std::string& name, const Distribution& distribution) {
  parts_->spec.draws.push_back({name, formula(distribution.call_, "draw." + name)});
  return named(Syntax::Kind::name, name);
}

std::vector<Real> Model::exits(const Real& from, const std::vector<std::pair<std::string, Real>>& rates) {
  if (rates.empty()) Origin{}.refuse("exits() needs a way out, with its name and its rate");
  std::vector<impl::DefinitionSpec> ways;
  std::vector<Real> counts;
  for (const auto& [name, rate] : rates) {
    ways.push_back({name, formula(rate, "draw." + name)});
    counts.push_back(named(Syntax::Kind::name, name));
  }
  impl::add_exits(rates[0].first + "_and_others", formula(from, "draw." + rates[0].first), std::move(ways),
                  parts_->spec);
  return counts;
}

void Model::event(const std::string& name, const std::vector<double>& times, const std::vector<double>& values,
                  const std::function<std::vector<std::pair<Real, Real>>(const Real& value)>& set) {
  impl::ForcingSpec made{.name = name, .origin = {.key = "event." + name}};
  for (const auto& [state, value] : set(named(Syntax::Kind::name, name))) {
    const std::string& target = parts_->state(state).name;
    made.sets.push_back({target, formula(value, fmt::format("event.{}.set.{}", name, target))});
  }
  if (made.sets.empty() || times.size() != values.size() ||
      !std::ranges::all_of(times, [](double time) { return std::isfinite(time); }))
    made.origin.refuse("it needs finite times, a value for each, and a state to set");
  for (std::size_t k = 0; k < times.size(); ++k) {
    if (!std::isnan(values[k])) made.add_occurrence(times[k], 0, values[k]);
  }
  parts_->spec.forcings.push_back(std::move(made));
}

void Model::set_reset(const Real& state) { parts_->state(state).reset = impl::ResetRule{}; }

void Model::set_reset_every(const Real& state, double interval) {
  impl::StateSpec& found = parts_->state(state);
  if (!(interval > 0) || !std::isfinite(interval)) found.origin.refuse("the interval between resets must be positive");
  found.reset = impl::ResetRule{.every = interval};
}

void Model::set_reset_after(const Real& state, const std::string& observation) {
  parts_->state(state).reset = impl::ResetRule{.observation = observation};
}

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
      : communicator(ranks), online(spec, settings, communicator) {}

  impl::Communicator communicator;
  impl::OnlineFilter online;
};

Filter::Filter(const Model& model, MPI_Comm communicator, const std::vector<std::string>& settings)
    : parts_(std::make_unique<Parts>(model.parts_->spec, communicator, settings)) {}

Filter::~Filter() = default;
Filter::Filter(Filter&&) noexcept = default;
Filter& Filter::operator=(Filter&&) noexcept = default;

std::optional<double> Filter::time() const { return parts_->online.time(); }

Estimate Filter::assimilate(double time, const std::map<std::string, double>& values) {
  return assimilate_rows(time, {values});
}

Estimate Filter::assimilate_rows(double time, const std::vector<std::map<std::string, double>>& rows) {
  std::vector<impl::OnlineFilter::NamedRow> named_rows(rows.size());
  for (std::size_t k = 0; k < rows.size(); ++k) {
    for (const auto& [name, value] : rows[k]) named_rows[k][name] = std::vector{value};
  }
  impl::Report report = parts_->online.assimilate(time, named_rows);
  impl::Estimate& estimate = report.estimate;
  std::vector<std::string> warnings;
  for (const impl::Diagnostic& diagnostic : report.diagnostics) warnings.push_back(diagnostic.message);
  return {time,         std::move(estimate.mean), std::move(estimate.sd),
          estimate.ess, estimate.log_likelihood,  std::move(warnings)};
}

void Filter::save(const std::string& path) { parts_->online.save(path); }
void Filter::load(const std::string& path) { parts_->online.load(path); }

}  // namespace ipf
