#include "inference/trials.hpp"

#include "core/digest.hpp"

namespace ipf::impl {
namespace {

double digest_of(const Trial& trial) {
  Digest digest;
  for (const double value : trial.values) digest.add(value);
  return static_cast<double>(digest.add(trial.seed).value() >> 12U);
}

}  // namespace

Trials::Trials(Setup& setup, Communicator& communicator, std::function<void()> at_safe_point)
    : setup_(setup), communicator_(communicator), at_safe_point_(std::move(at_safe_point)) {
  for (const FitParameter& parameter : setup.config.fit.parameters)
    slots_.push_back(setup.model->parameter_slot(parameter.name, parameter.origin));
}

double Trials::run_one(const Trial& trial, const Measure& measure, bool alone) {
  std::optional<Filter>& filter = alone ? own_filter_ : shared_filter_;
  if (!filter) {
    FilterSettings settings = setup_.config.filter;
    settings.lag = 0;
    settings.quantiles = settings.predictions = false;
    filter.emplace(*setup_.model, settings, alone ? alone_ : communicator_, setup_.initial);
  }
  for (std::size_t k = 0; k < slots_.size(); ++k) setup_.model->set_parameter(slots_[k], trial.values[k]);
  filter->restart(trial.seed);
  try {
    setup_.model->check_parameters();
    return measure(*filter);
  } catch (const InputError& error) {
    last_failure_ = error.what();
  } catch (const RunError& error) {
    last_failure_ = error.what();
  }
  return -infinity;
}

std::vector<double> Trials::run(std::span<const Trial> trials, const Measure& measure) {
  std::vector<double> outcomes;
  while (!trials.empty()) {
    if (2 * next_ < journal.size() && journal[2 * next_] == digest_of(trials[0])) {
      outcomes.push_back(journal[2 * next_++ + 1]);
      trials = trials.subspan(1);
      continue;
    }
    journal.resize(2 * next_);  // another version of the optimiser may ask other questions
    const bool spread = communicator_.size() > 1 && 2 * trials.size() > communicator_.size();
    const Partition round{spread ? std::min(trials.size(), 4 * communicator_.size()) : 1, communicator_.size()};
    std::vector<double> fresh;
    if (spread) {
      communicator_.collectively([&] {
        for (const Trial& trial : trials.subspan(round.first(communicator_.rank()), round.count(communicator_.rank())))
          fresh.push_back(run_one(trial, measure, true));
      });
      fresh = communicator_.gather_everywhere(fresh);
    } else {
      fresh = {run_one(trials[0], measure, false)};
    }
    for (std::size_t k = 0; k < fresh.size(); ++k) journal.insert(journal.end(), {digest_of(trials[k]), fresh[k]});
    at_safe_point_();
  }
  return outcomes;
}

}  // namespace ipf::impl
