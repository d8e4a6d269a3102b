#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace ipf::impl {

std::string_view trimmed(std::string_view text);
std::string lowercase(std::string_view text);

/// Splits at every separator, keeping empty pieces.
std::vector<std::string> split(std::string_view text, char separator);

/// The first few names, separated by commas.
std::string listed(const std::vector<std::string>& names);

/// The user's text in quotes, shortened and without control characters, for a message.
std::string in_quotes(std::string_view text);

/// A mend for a name that is not among `known`: the nearest one, or the choices.
std::string suggestion(std::string_view name, const std::vector<std::string>& known);

/// The shortest digits that read back as the same number.
std::string round_trip(double value);

/// A whole string as a decimal number; Fortran's 1.0D+03 counts.
std::optional<double> parse_number(std::string_view text);

std::string readable_bytes(double bytes);
std::string readable_seconds(double seconds);

}  // namespace ipf::impl
