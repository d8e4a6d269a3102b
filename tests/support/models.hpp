#pragma once

#include <gtest/gtest.h>

#include "config/config.hpp"
#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

/// From the body of a config; time starts at 0, in steps of 1, unless overridden.
inline ModelSpec spec_from(const std::string& body, const std::vector<std::string>& overrides = {}) {
  return parse_config("time = {start = 0, step = 1}\n" + body, "test.toml", overrides).model;
}

struct TestModel : Model {
  using Model::Model;
  UnrolledStepper stepper{*this};
};

inline Observation observation_of(const Model& model, double time, const std::vector<double>& values) {
  Row row(model.row_size());
  for (std::size_t k = 0; k < values.size(); ++k) row[model.positions()[k]] = values[k];
  return {time, std::to_string(time), {row}};
}

template <class Work>
testing::AssertionResult refuses(Work work, const std::string& with) {
  try {
    work();
  } catch (const InputError& error) {
    if (std::string(error.what()).find(with) != std::string::npos) return testing::AssertionSuccess();
    return testing::AssertionFailure() << "the message was: " << error.what();
  }
  return testing::AssertionFailure() << "it was accepted";
}

}  // namespace ipf::impl
