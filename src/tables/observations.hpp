#pragma once

#include "ensemble/communicator.hpp"
#include "model/evaluation/evaluator.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

struct Data {
  std::vector<Observation> observations;  ///< in order of time

  bool is_simulated = false;

  // Known on the rank that read the file.
  std::string account;  ///< how many rows were read, missing and skipped
  std::vector<std::string> cautions;
  std::size_t rows_in_file = 0, rows_chosen = 0, rows = 0;  ///< in all; after `where`; and from the start on
  std::vector<std::size_t> present;                         ///< values, by channel
  std::vector<bool> computed;  ///< by observation: whether from its `value`, rather than read as it is
};

enum class ReadFor : std::uint8_t {
  filtering,
  serving,     ///< the same, from one of a service's files
  simulating,  ///< only times and the distributions' columns are read; every value is a zero, to be replaced
};

/// `previous` is the last time already assimilated, if the rows are to follow on from one.
Data read_observations(const TableSpec& spec, Evaluator& evaluator, const TimeAxis& axis,
                       ReadFor purpose = ReadFor::filtering, std::optional<double> previous = {});

/// The first time that `read_observations` would give, at less cost, and with no use of the forcings.
std::optional<double> first_time_in(const TableSpec& spec, const Model& model, const TimeAxis& axis,
                                    std::optional<double> previous);

/// The same keys, for another file.
TableSpec in_file(TableSpec spec, const FilePath& file);

/// How many values of this name each row has: 1 for a plain column, and 0 if the file lacks it or cannot be read.
std::size_t values_named(const std::string& name, const TableSpec& spec);

/// Says what removed all the rows, or all of one observation's values. For data that are all that a run will get.
void add_cautions_about_emptiness(Data& data, const TableSpec& spec, const Model& model);

/// The columns in which `simulate` writes an observation's values, and from which they are read as they are.
Cells own_cells(const Observed& observed, const Model& model);

/// Fills an observation's missing values from its `value` expression, and returns why one is impossible, or nothing.
/// `skips_unusable` passes over those whose distribution lacks a column.
std::string compute_values(Evaluator& evaluator, const Observed& observed, double time, Row& row, bool skips_unusable);

/// Which of the model's columns a file must have, given for which observations the `value` expression is to be
/// computed.
std::vector<bool> needed_columns(const Model& model, const std::vector<bool>& computed);

/// Refuses an undeclared name for which there are no data.
[[noreturn]] void refuse_undefined(const Column& column, const Symbols& symbols, const Table* table = nullptr,
                                   const std::string& file = "");

/// Gives the other ranks the root's observations. Without `with_numbers` they learn only
/// whether each time has rows, and wait for a `DataScatter`.
void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis, bool with_numbers,
           Communicator& communicator);

}  // namespace ipf::impl
