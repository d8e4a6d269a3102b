// How the variables that result.cpp names get into a file.

#include <numeric>

#include "core/digest.hpp"
#include "storage/checkpoints/json.hpp"
#include "storage/results/result.hpp"

namespace ipf::impl {
namespace {

bool grows(const std::string& dimension) {
  return dimension == "time" || dimension == "row" || dimension == "field_time";
}

}  // namespace

std::size_t ResultFile::length_of(const std::string& dimension) const {
  if (dimension == "time") return record_->end().times;
  if (dimension == "row") return record_->end().rows;
  if (dimension == "field_time") return record_->end().times / config_.output.every;
  if (dimension == "forecast_time") return forecast_.size();
  return variables_.at(dimension).length;
}

Shape ResultFile::shape_of(const Variable& variable) const {
  Shape shape;
  for (const std::string& dimension : variable.dimensions) shape.push_back(length_of(dimension));
  return shape;
}

// Small chunks keep a young file small, and large ones keep an old file quick to read.
std::size_t ResultFile::chunk_rows(const Variable& variable) const {
  if (!grows(variable.dimensions[0])) return 0;
  constexpr std::size_t most_numbers = 1U << 17U, small_chunk = 64, large_chunk = 1024;
  const std::size_t rows = length_of(variable.dimensions[0]) < large_chunk ? small_chunk : large_chunk;
  return std::clamp<std::size_t>(most_numbers / variable.width, 1, rows);
}

std::uint64_t ResultFile::digest_of_layout() const {
  Digest digest;
  for (const auto& [name, variable] : variables_)
    digest.add(name).add(std::uint64_t{chunk_rows(variable) > 0 ? chunk_rows(variable) : shape_of(variable)[0]});
  return digest.value();
}

void ResultFile::lay_out(Hdf5File& file, bool growing) const {
  file.set_attribute("/", "format_version", result_format_version);
  file.set_attribute("/", "version", IPF_VERSION);
  file.set_attribute("/", "kind", kind_);
  file.set_attribute("/", "method", name_of(config_.filter.method, method_names));
  file.set_attribute("/", "seed", static_cast<std::int64_t>(config_.filter.seed));
  file.set_attribute("/", "config", config_.text);
  file.set_attribute("/", "overrides", to_text(nlohmann::json(config_.overrides)));
  file.set_attribute("/", "layout", layout());
  write_verdict(file);
  std::map<std::string, std::vector<std::string>> dimensions_of;
  for (const auto& [name, variable] : variables_) {
    if (variable.labels.empty()) {
      file.declare(name, shape_of(variable), growing ? chunk_rows(variable) : 0, variable.in_record.has_value());
      std::vector<double> values;
      for (std::size_t k = 0; k < variable.length; ++k) values.push_back(variable.coordinate(k));
      file.set_rows(name, 0, values);
    } else {
      file.add_texts(name, variable.labels);
    }
    for (const auto& [key, text] : variable.attributes) file.set_attribute(name, key, text);
    dimensions_of[name] = variable.dimensions;
    if (config_.axis.epoch && (grows(name) || name == "forecast_time" || name == "between_time")) {
      file.set_attribute(name, "units", "seconds since 1970-01-01");
      file.set_attribute(name, "calendar", "proleptic_gregorian");
    }
  }
  file.set_dimensions(dimensions_of);
}

void ResultFile::write_verdict(Hdf5File& file) const {
  file.set_attribute("/", "trust", name_of(warnings_.trust(), trust_names));
  file.set_attribute("/", "warnings", to_text(nlohmann::json(warnings_.all())));
}

void ResultFile::write_along(Hdf5File& file, const std::string& dimension, std::size_t first,
                             std::span<const Estimate> estimates) const {
  std::vector<double> values;
  for (const auto& [name, variable] : variables_) {
    if (!variable.field || variable.dimensions[0] != dimension) continue;
    values.clear();
    for (const Estimate& estimate : estimates) {
      for (std::size_t k = 0; k < variable.width; ++k) values.push_back(variable.field(estimate, variable.first + k));
    }
    file.set_rows(name, first, values);
  }
}

void ResultFile::write_rows(Hdf5File& file, RunRecord::Mark from) const {
  write_along(file, "forecast_time", 0, forecast_);
  for (const auto& [name, variable] : variables_) {
    if (variable.in_record) file.extend(name, length_of(variable.dimensions[0]));
  }
  record_->read(RunRecord::Mark(from), [&](std::span<const Estimate> batch) {
    for (std::size_t k = 0; k < batch.size() && variables_.contains("field_time"); ++k) {
      const std::size_t times = from.times + k + 1;
      if (times % config_.output.every == 0)
        write_along(file, "field_time", times / config_.output.every - 1, batch.subspan(k, 1));
    }
    write_along(file, "time", std::exchange(from.times, from.times + batch.size()), batch);
    if (!variables_.contains("row")) return;
    const std::vector<Estimate> rows = row_by_row(batch);
    write_along(file, "row", std::exchange(from.rows, from.rows + rows.size()), rows);
  });
}

void ResultFile::write_fields(Hdf5File& file, std::size_t first, Communicator& communicator) const {
  std::exception_ptr failure;  // it waits, since the other ranks read on
  fields_->read(static_cast<std::size_t>(communicator.max(static_cast<double>(first))),
                [&](std::size_t record, std::size_t place, std::span<const double> values) {
                  for (const auto& [name, variable] : variables_) {
                    if (!variable.in_record || failure) continue;
                    const std::size_t begin = std::max(place, *variable.in_record);
                    const std::size_t end = std::min(place + values.size(), *variable.in_record + variable.width);
                    try {
                      if (begin < end)
                        file.set_stretch(name, record * variable.width + begin - *variable.in_record,
                                         values.subspan(begin - place, end - begin));
                    } catch (const Hdf5Error&) {
                      failure = std::current_exception();
                    }
                  }
                });
  if (failure) std::rethrow_exception(failure);
}

/// All but `build`, for a file that holds the estimates up to a mark.
Hdf5File::Work ResultFile::work_from(const RunRecord::Mark& mark, Communicator& communicator) const {
  Hdf5File::Work work{.bytes = (16U << 10U) + config_.text.size(), .shared = shared_};
  for (const std::string& warning : warnings_.all()) work.bytes += 2 * warning.size();
  for (const auto& [name, variable] : variables_) {
    Shape shape = shape_of(variable);
    if (grows(variable.dimensions[0]))
      shape[0] -= variable.dimensions[0] == "row"
                      ? mark.rows
                      : mark.times / (variable.dimensions[0] == "time" ? 1 : config_.output.every);
    for (const std::string& label : variable.labels) work.bytes += 64 + 2 * label.size();
    for (const auto& [key, text] : variable.attributes) work.bytes += 256 + 2 * text.size();
    work.bytes += 2048 + std::reduce(shape.begin(), shape.end(), sizeof(double), std::multiplies<>());
  }
  if (fields_ != nullptr)
    work.fill = [this, &communicator, first = fields_->records_in(mark.times)](Hdf5File& file) {
      write_fields(file, first, communicator);
    };
  return work;
}

void ResultFile::write(const FilePath& path, Communicator& communicator) const {
  Hdf5File::Work work = work_from({}, communicator);
  work.build = [this](Hdf5File& file) {
    lay_out(file, false);
    write_rows(file, {});
  };
  Hdf5File::write(path, work, communicator);
}

void ResultFile::publish(GrowingFile* file, Communicator& communicator) const {
  GrowingFile::Draft draft = file != nullptr ? file->take_draft(digest_of_layout()) : GrowingFile::Draft();
  GrowingFile::Contents& held = draft.contents;
  Hdf5File::Work work = work_from(held.settled, communicator);
  for (const auto& [name, variable] : variables_) {  // the last chunk, and the index of the chunks
    work.bytes += 4096 + sizeof(double) * variable.width * chunk_rows(variable) +
                  (draft.is_new ? length_of(variable.dimensions[0]) : 0);
  }
  work.build = [&](Hdf5File& opened) {
    Digest verdict;
    for (const std::string& warning : warnings_.all()) verdict.add(warning);
    if (draft.is_new) lay_out(opened, true);
    if (!draft.is_new && held.verdict != verdict.value()) write_verdict(opened);  // the old text's space is lost
    write_rows(opened, held.settled);
    held.settled = record_->settled();
    held.verdict = verdict.value();
  };
  Hdf5File::write_aside(draft.file.get(), work, communicator);
  communicator.on_root([&] { file->publish(std::move(draft), true); });
}

}  // namespace ipf::impl
