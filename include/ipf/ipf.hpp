// The C++ API. Write the model once, as a template over its number type. Called with ipf::Real, the template records
// its arithmetic instead of doing it; from that record the library gets derivatives, sparsity and vector code.
//
// A faulty model or setting throws std::invalid_argument, and a failure while running std::runtime_error.
#pragma once

#include <mpi.h>

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#pragma GCC visibility push(default)

namespace ipf {

namespace impl {
struct Syntax;
struct Access;
}  // namespace impl

/// A number that may depend on states, parameters and time. It has no value to branch on: use `where`.
class Real {
 public:
  Real(double value = 0);  // NOLINT(google-explicit-constructor): numbers must mix with it

  Real& operator+=(const Real& other);
  Real& operator-=(const Real& other);
  Real& operator*=(const Real& other);
  Real& operator/=(const Real& other);

  /// An element of an array that a Model returned. Without a subscript, an array stands for the present element.
  Real operator[](const Real& i) const;
  Real operator()(const Real& i, const Real& j) const;
  Real operator()(const Real& i, const Real& j, const Real& k) const;

 private:
  friend struct impl::Access;
  std::shared_ptr<const impl::Syntax> syntax_;
};

Real operator-(const Real& a);
Real operator!(const Real& a);
Real operator+(const Real& a, const Real& b);
Real operator-(const Real& a, const Real& b);
Real operator*(const Real& a, const Real& b);
Real operator/(const Real& a, const Real& b);
Real operator<(const Real& a, const Real& b);
Real operator<=(const Real& a, const Real& b);
Real operator>(const Real& a, const Real& b);
Real operator>=(const Real& a, const Real& b);
Real operator==(const Real& a, const Real& b);
Real operator!=(const Real& a, const Real& b);

Real exp(const Real& x);
Real log(const Real& x);
Real log10(const Real& x);
Real sqrt(const Real& x);
Real abs(const Real& x);
Real sin(const Real& x);
Real cos(const Real& x);
Real tan(const Real& x);
Real atan(const Real& x);
Real tanh(const Real& x);
Real lgamma(const Real& x);
Real floor(const Real& x);
Real ceil(const Real& x);
Real round(const Real& x);
Real asin(const Real& x);
Real acos(const Real& x);
Real sinh(const Real& x);
Real cosh(const Real& x);
Real erf(const Real& x);
Real log1p(const Real& x);
Real expm1(const Real& x);
Real logistic(const Real& x);
Real normal_cdf(const Real& z);
/// With the sign of `b`.
Real mod(const Real& a, const Real& b);
Real pow(const Real& x, const Real& exponent);
Real atan2(const Real& y, const Real& x);
Real min(const Real& a, const Real& b);
Real max(const Real& a, const Real& b);

Real where(const Real& condition, const Real& yes, const Real& no);
inline double where(bool condition, double yes, double no) { return condition ? yes : no; }

/// A state's new value, for another state's equation.
Real next(const Real& state);

/// Over all the elements of the arrays in `term`.
Real sum(const Real& term);
/// Over a new index, as far as the arrays go that `term` indexes with it.
Real sum_over(const std::function<Real(const Real& index)>& term);
/// Linear interpolation in an array, at a position along each of its axes.
Real at(const Real& field, const std::vector<Real>& position);

class Distribution {
 public:
  static Distribution normal(const Real& mean, const Real& sd);
  static Distribution lognormal(const Real& log_mean, const Real& log_sd);
  static Distribution student_t(const Real& dof, const Real& location, const Real& scale);
  static Distribution poisson(const Real& rate);
  static Distribution negative_binomial(const Real& mean, const Real& size);
  static Distribution binomial(const Real& trials, const Real& probability);
  static Distribution beta_binomial(const Real& trials, const Real& a, const Real& b);
  static Distribution rounded_normal(const Real& mean, const Real& sd);
  static Distribution categorical(const std::vector<Real>& probabilities);
  static Distribution inverse_gamma(const Real& shape, const Real& scale);
  static Distribution gamma(const Real& shape, const Real& scale);
  static Distribution beta(const Real& a, const Real& b);
  static Distribution laplace(const Real& location, const Real& scale);
  static Distribution uniform(const Real& a, const Real& b);
  /// `covariance` is a matrix, or an expression of `Model::index(0)` and `Model::index(1)`.
  static Distribution multivariate_normal(const Real& mean, const Real& covariance);
  /// As an initial value: the long-run distribution of a linear Gaussian part of the model.
  static Distribution stationary();
  /// A normalised log-density of `Model::observed_value()`.
  static Distribution log_density(const Real& expression);

 private:
  friend class Model;
  explicit Distribution(Real call) : call_(std::move(call)) {}
  Real call_;
};

/// One axis of a grid. `boundary` is "wrap", "zero" or "nearest".
struct GridAxis {
  std::size_t size;
  double spacing = 1, origin = 0;
  std::string boundary = "wrap";
};

/// What a config's [time], [parameters], [grid], [draw], [event], [state] and [observe] say, with the same meanings.
class Model {
 public:
  /// `scheme` is "euler", "rk4", "balanced" or "stiff".
  Model(double start, double step, const std::string& scheme = "euler");
  ~Model();
  Model(Model&& other) noexcept;
  Model& operator=(Model&& other) noexcept;

  static Real time();
  /// The length of the present step, for a state's equations and for draws.
  static Real dt();
  static Real observed_value();
  /// The present element's index along an axis: a config's i, j or k.
  static Real index(std::size_t axis = 0);
  /// A number that comes with each observation, such as its error.
  static Real column(const std::string& name);

  Real parameter(const std::string& name, double value);
  Real state(const std::string& name, const Real& initial);
  Real state(const std::string& name, const Distribution& initial);

  /// Known numbers, with the last index running fastest: `{n}` is the shape of a list, and `{n, m}` of a matrix.
  Real array_parameter(const std::string& name, const std::vector<std::size_t>& shape,
                       const std::vector<double>& values);
  /// Makes a state an array.
  void set_size(const Real& state, std::size_t size);
  /// Puts states on the model's one grid.
  void set_grid(const std::vector<Real>& states, const std::vector<GridAxis>& axes);
  /// The distances over which an array's own noise, and its initial draw, are correlated.
  void set_correlation(const Real& state, double noise_length, double initial_length = 0);

  /// Drawn afresh at each step, once, however often it is used.
  Real draw(const std::string& name, const Distribution& distribution);
  /// How many of `from` leave in a step by each of some competing ways, which have names and rates.
  std::vector<Real> exits(const Real& from, const std::vector<std::pair<std::string, Real>>& rates);
  /// At each of the times, the states take the values that `set` makes of their old ones and of that time's value.
  void event(const std::string& name, const std::vector<double>& times, const std::vector<double>& values,
             const std::function<std::vector<std::pair<Real, Real>>(const Real& value)>& set);

  void set_drift(const Real& state, const Real& drift);
  void set_next(const Real& state, const Real& next);
  /// States that name the same `source` share its noise.
  void add_noise(const Real& state, const Real& size, const std::string& source = "");
  void set_min(const Real& state, const Real& min);
  void set_max(const Real& state, const Real& max);
  /// Puts the state back to zero after each time that is assimilated.
  void set_reset(const Real& state);
  /// Or at this interval from the start, or after each value of an observation.
  void set_reset_every(const Real& state, double interval);
  void set_reset_after(const Real& state, const std::string& observation);
  void observe(const std::string& name, const Distribution& distribution, std::optional<double> period = {});
  /// A value of that observation at or past a limit says only that it is.
  void censor(const std::string& name, const std::optional<Real>& below, const std::optional<Real>& above = {});

 private:
  friend class Filter;
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

struct Estimate {
  double time;
  std::vector<double> mean, sd;  ///< in the order in which the states were added, element by element
  double ess;
  double log_likelihood;  ///< the running total
  std::vector<std::string> warnings;
};

/// A filter on the ranks of a communicator. Every call is collective, takes the same arguments on each rank, and
/// gives each the same result, whatever their number. MPI must be initialised for as long as the filter lives.
class Filter {
 public:
  /// `settings` are keys of [filter], as for --set: {"filter.particles=500"}.
  Filter(const Model& model, MPI_Comm communicator, const std::vector<std::string>& settings = {});
  ~Filter();
  Filter(Filter&& other) noexcept;
  Filter& operator=(Filter&& other) noexcept;

  /// `values` are observations and columns by name; those left out or NaN are missing, and none gives a forecast.
  /// Times must increase. After a std::runtime_error, `load` a checkpoint to go on.
  Estimate assimilate(double time, const std::map<std::string, double>& values);

  /// The same with several rows, as of a long table. The elements of an observed array are named y[0], y[1], ...
  Estimate assimilate_rows(double time, const std::vector<std::map<std::string, double>>& rows);

  /// The time of the last `assimilate`, if any.
  [[nodiscard]] std::optional<double> time() const;

  /// Writes a checkpoint aside, syncs it and renames it.
  void save(const std::string& path);
  /// Reads one on any number of ranks. Refuses one that is damaged, or from another model or other settings.
  void load(const std::string& path);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ipf

#pragma GCC visibility pop
