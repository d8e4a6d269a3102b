#pragma once

// model/external/ drives a user's own program through its restart files. docs/programs.md explains it.

#include <functional>
#include <map>
#include <optional>
#include <vector>

#include "core/block.hpp"
#include "core/file.hpp"

namespace ipf::impl {

/// A part of a variable of the restart file, written as in core/temp[2:-2, :, tau].
struct Selection {
  /// A range, or a single index. Negative ones count from the end.
  struct Subscript {
    std::optional<long> first, end;
    bool is_range = true;
    std::string chooser;  ///< a variable of the file, whose value is added to `first`
  };

  Selection() = default;
  Selection(const std::string& written, Origin where);

  explicit operator bool() const { return !variable.empty(); }

  std::string text, variable;
  Origin origin;
  std::vector<Subscript> subscripts;  ///< none for all of it
  double scale = 1, offset = 0;
  std::vector<double> missing;  ///< as stored
  bool is_integer = false;
};

/// Where a state is in the restart file.
struct StoredSpec {
  Selection values;             ///< empty for a state that is not there
  std::vector<Selection> also;  ///< these change by as much
  Selection mask;
};

struct ProgramSpec {
  Origin origin, folder_origin, command_origin, restart_origin, members_origin, templates_origin;
  FilePath folder;
  std::vector<std::string> command, templates;
  std::string restart, output;
  std::map<std::string, std::string> environment;
  double timeout = infinity;
  std::size_t retries = 1;
  double most_failures = 0.25;  ///< as a share of the members, in one window
  std::optional<FilePath> scratch, members, grid;
  std::vector<std::string> wrap, coordinates;

  std::function<double(double)> instant_of;  ///< if times are dates
  double unit_seconds = 0;                   ///< if it is known

  std::vector<FilePath> first_restarts;  ///< found from `members`, or else the template's own
};

}  // namespace ipf::impl
