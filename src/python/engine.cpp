// python/ is the Python package. This file is its module `_engine`: the jobs and the online filter, with plain types.
// Arrays pass as bytes, so that one build serves every version of numpy.

#include <pybind11/stl.h>

#include <cstring>

#include "config/section.hpp"
#include "core/file.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "jobs/jobs.hpp"
#include "jobs/online_filter.hpp"
#include "python/listener.hpp"
#include "storage/checkpoints/json.hpp"
#include "tables/observations.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {
namespace {

namespace py = pybind11;
using namespace py::literals;

/// From the number that mpi4py's `py2f` gives.
MPI_Comm ranks_from(std::optional<int> handle) {
  int is_started = 0;
  if (handle) MPI_Initialized(&is_started);
  if (handle && is_started == 0)
    throw InputError(
        "comm: mpi4py uses another MPI library than ipf; build it here, with pip install --no-binary mpi4py mpi4py");
  return handle ? MPI_Comm_f2c(*handle) : MPI_COMM_NULL;
}

ProblemSource source_from(const py::object& problem, Listener& listener) {
  ProblemSource source{problem.attr("path").cast<std::string>(),
                       problem.attr("text").cast<std::optional<std::string>>(),
                       problem.attr("overrides").cast<std::vector<std::string>>()};
  if (const py::object rows = problem.attr("rows"); !rows.is_none())
    source.data = std::make_shared<std::string>(rows.cast<std::string>());
  if (const py::object step = problem.attr("step"); !step.is_none())
    source.step = {listener.step_through(step), step.attr("needs_whole_steps").cast<bool>()};
  return source;
}

/// The project's own errors reach all ranks alike. Any other would leave the rest waiting.
template <class Work>
auto without_gil(Communicator& communicator, Work work) {
  const py::gil_scoped_release released;
  try {
    return work();
  } catch (const InputError&) {
    throw;
  } catch (const RunError&) {
    throw;
  } catch (const std::exception&) {
    if (communicator.size() > 1) communicator.abort(1);
    throw;
  }
}

/// Returns what `check` has to say, and otherwise nothing: the results are in the folder.
py::bytes run_named_job(const std::string& command, const py::object& problem, const std::string& folder, bool resume,
                        bool overwrite, const std::string& until, std::size_t repeats, std::optional<int> ranks,
                        const py::object& target) {
  Communicator communicator(ranks_from(ranks));
  Listener listener(target);
  const Job job{communicator, listener, source_from(problem, listener), {folder, resume, overwrite}};
  std::string said;
  without_gil(communicator, [&] {
    communicator.collectively(kernels);
    if (command == "run") run_job(job, until);
    if (command == "simulate") simulate_job(job);
    if (command == "twin") twin_job(job, repeats);
    if (command == "fit") fit_job(job);
    if (command == "bridge") bridge_job(job);
    if (command == "check") check_job(job, 0, [&](const std::string& line) { said += line + "\n"; });
    communicator.broadcast(said);
  });
  return said;
}

Json axes_as_json(const Axes& axes, const std::string& owner) {
  Json all = Json::array();
  for (const Axis& axis : axes) {
    Json points = Json::array();
    for (std::size_t k = 0; axis.grid && k < axis.length; ++k) points.push_back(axis.grid->coordinate(k));
    all.push_back({{"name", axis.grid ? axis.grid->name : owner + "_index"},
                   {"length", axis.length},
                   {"labels", axis.labels ? Json(axis.labels->names()) : Json::array()},
                   {"points", points}});
  }
  return all;
}

std::vector<std::string> time_columns(const Entry& table) {
  if (table["every"]) return {};
  return table["time"] ? table["time"].texts() : std::vector<std::string>{"time"};
}

/// As JSON: the clock and the axes of a config that need not be whole, since its arrays wait to be put in their order.
std::string outline(const std::string& path, const std::optional<std::string>& text,
                    const std::vector<std::string>& overrides) {
  const std::string bytes = text ? *text : read_file(path, limits::config_bytes, {});
  const Document document(decode_text(bytes, {path}, "", limits::config_bytes), path, overrides);
  const Entry root(document, &document.root, "", "", 0);
  Config config;
  for (const Entry& entry : root["parameters"].members()) read_parameter(entry, config);
  read_grid(root["grid"], config.model);
  const Entry start = root["time"]["start"];
  const std::string unit = root["time"]["unit"] ? lowercase(root["time"]["unit"].text()) : "";
  Json found{{"unit", unit},
             {"unit_seconds", seconds_in(unit).value_or(0)},
             {"starts_at_number", start && parse_number(start.spelling()).has_value()},
             {"grid", axes_as_json(config.model.grid, "")},
             {"arrays", Json::array()},
             {"times", {{"data", time_columns(root["data"])}}}};
  for (const char* section : {"state", "forcing", "event"}) {
    for (const Entry& entry : root[section].members()) {
      found["arrays"].push_back(
          Json::array({entry.name(), axes_as_json(read_axes(entry, config.model), entry.name())}));
      found["times"][entry.origin().key] = time_columns(entry);
    }
  }
  return to_text(found);
}

class PythonFilter {
 public:
  PythonFilter(py::object problem, std::optional<int> ranks, py::object target)
      : problem_(std::move(problem)), target_(std::move(target)), communicator_(ranks_from(ranks)), listener_(target_) {
    const ProblemSource source = source_from(problem_, listener_);
    without_gil(communicator_, [&] { online_ = std::make_unique<OnlineFilter>(source, communicator_); });
    for (const std::string& caution : online_->setup().cautions) listener_.warn(caution);
  }

  /// As JSON: the axes of each state, and of each observation and column that `assimilate` takes.
  std::string layout() {
    const Model& model = *online_->setup().model;
    Json found{{"states", Json::object()}, {"inputs", Json::object()}};
    for (const StateSpec& state : model.spec().states)
      found["states"][state.name] = axes_as_json(state.axes, state.name);
    const auto add = [&](const Cells& cells) {
      found["inputs"][cells.name + cells.suffix] = axes_as_json(cells.axes, cells.name);
    };
    for (const Column& column : model.symbols().columns) add(column);
    for (const Observed& observed : model.observed()) add(own_cells(observed, model));
    return to_text(found);
  }

  py::dict assimilate(const std::string& time, const std::vector<py::dict>& given) {
    const TimeAxis& axis = online_->setup().config.axis;
    const std::optional<double> when = axis.parse(time);
    if (!when) Origin{}.refuse("{} is not a time; give {}", in_quotes(time), axis.epoch ? "a date" : "a number");
    std::vector<OnlineFilter::NamedRow> rows(given.size());
    for (std::size_t k = 0; k < rows.size(); ++k) {
      for (const auto& [name, value] : given[k]) rows[k][name.cast<std::string>()] = value_from(value);
    }
    listener_.forgive();
    const Report report = without_gil(communicator_, [&] { return online_->assimilate(when.value_or(0), rows); });
    py::list diagnostics;
    auto verdict = online_->filter().state().recall<Verdict>();
    for (const Diagnostic& diagnostic : report.diagnostics) {
      diagnostics.append(py::make_tuple(diagnostic.kind, diagnostic.message, diagnostic.trust > verdict.trust));
      verdict.trust = std::max(verdict.trust, diagnostic.trust);
    }
    online_->filter().state().remember(verdict);
    const Estimate& estimate = report.estimate;
    return py::dict("mean"_a = bytes_of(estimate.mean), "sd"_a = bytes_of(estimate.sd),
                    "quantiles"_a = bytes_of(estimate.quantiles), "ess"_a = estimate.ess,
                    "log_likelihood"_a = estimate.log_likelihood, "log_likelihood_se"_a = estimate.log_likelihood_se,
                    "concerns"_a = diagnostics, "trust"_a = static_cast<int>(verdict.trust));
  }

  std::optional<std::string> time() {
    const std::optional<double> now = online_->time();
    return now ? std::optional(online_->setup().config.axis.label(*now)) : std::nullopt;
  }

  /// This rank's particles, with a row for each state and a last one of log-weights.
  py::bytes ensemble() {
    if (!online_->time())
      throw InputError("the ensemble is drawn at the first time; assimilate that, with no values if need be");
    Filter& filter = online_->filter();
    const Particles particles = without_gil(communicator_, [&] { return filter.particles(); });
    std::vector<double> numbers;
    for (const Block* block : {&particles.states, &particles.log_weights}) {
      for (std::size_t row = 0; row < block->rows(); ++row)
        numbers.insert(numbers.end(), block->row(row), block->row(row) + filter.local_particles());
    }
    return bytes_of(numbers);
  }

  void save(const std::string& path) {
    without_gil(communicator_, [&] { online_->save(path); });
  }
  void load(const std::string& path) {
    without_gil(communicator_, [&] { online_->load(path); });
  }

 private:
  struct Verdict {
    static constexpr const char* name = "verdict";
    Trust trust = Trust::good;
    auto fields() { return std::tie(trust); }
  };

  static OnlineFilter::NamedRow::mapped_type value_from(py::handle value) {
    const auto text = value.cast<std::string>();
    if (py::isinstance<py::str>(value)) return text;
    std::vector<double> numbers(text.size() / sizeof(double));
    std::memcpy(numbers.data(), text.data(), numbers.size() * sizeof(double));
    return numbers;
  }

  py::object problem_, target_;
  Communicator communicator_;
  Listener listener_;
  std::unique_ptr<OnlineFilter> online_;
};

void raise_as(const char* name, const std::exception& error) {
  PyErr_SetObject(py::module_::import("ipf.errors").attr(name).ptr(), decoded(error.what()).ptr());
}

}  // namespace
}  // namespace ipf::impl

PYBIND11_MODULE(_engine, module) {
  using namespace ipf::impl;
  start_hdf5_for_good();
  py::register_local_exception_translator(
      [](std::exception_ptr failure) {  // NOLINT(performance-unnecessary-value-param)
        try {
          if (failure) std::rethrow_exception(failure);
        } catch (const InputError& error) {
          raise_as("InputError", error);
        } catch (const RunError& error) {
          raise_as("RunError", error);
        }
      });
  module.attr("version") = IPF_VERSION;
  module.def("job", run_named_job);
  module.def("outline", outline);
  module.def("direction_of", [](const std::string& name) { return direction_of(kind_of_coordinate(name), name); });
  py::class_<PythonFilter>(module, "OnlineFilter")
      .def(py::init<py::object, std::optional<int>, py::object>())
      .def("layout", &PythonFilter::layout)
      .def("assimilate", &PythonFilter::assimilate)
      .def("time", &PythonFilter::time)
      .def("ensemble", &PythonFilter::ensemble)
      .def("save", &PythonFilter::save)
      .def("load", &PythonFilter::load);
}
