#include <cmath>

#include "inference/setup.hpp"

namespace ipf::impl {

std::function<double(double)> log_prior(const Formula& prior) {
  if (!prior) return [](double /*value*/) { return 0.0; };
  if (prior.syntax->name == "uniform")
    prior.refuse("without a prior it is uniform between min and max; set those instead");
  // A prior is the likelihood of a model with no states that observes the parameter.
  const auto model =
      std::make_shared<Model>(ModelSpec{.observations = {{.origin = prior.origin, .distribution = prior}}});
  if (!model->symbols().columns.empty()) prior.refuse("a prior is made of numbers alone");
  return [model, stepper = std::shared_ptr(make_stepper(*model))](double value) {
    Block total(1, 1);
    stepper->add_log_likelihood({.rows = {Row(1, value)}}, {}, total.row(0), 1);
    return std::isnan(*total.row(0)) ? -infinity : *total.row(0);
  };
}

}  // namespace ipf::impl
