!> The poles of a solution, in the cheapest of three ways that is accurate: from the rounded closed
!> loop, from the exact loop of the rounded gain, or from the extended pencil.
module pole_finding
   use balancing, only: load_scaled
   use dense_dp, only: frobenius, times
   use eigenvalue_corrections, only: complex_columns, correct_eigenvalues, eigensystem
   use kinds, only: dp
   use multifold, only: widened
   use multifold_inverse, only: invert_multifold
   use packed_rows, only: complex_nan
   use pencils, only: reduced_pencil
   use pole_errors, only: accurate_pole, doubtful_poles, harmless_loss, may_be_defective
   use problems, only: riccati_problem, unpack_problem
   use products, only: multifold_product
   use rebasing, only: decompose_rebased
   use requests, only: request
   use rescaling, only: diagonal_scaling, rescale, scale_solution, unscaled_poles
   use residuals, only: loop_change, multifold_loop
   use schur_forms, only: add_vectors, decompose, modulus, schur_form
   implicit none
   private
   public :: find_poles, look_again

contains

   !> For the unscaled X and K', which are overwritten, and the `loss` of pole_errors.f90. If no way
   !> is accurate, the poles are those of the loop, and NaN if even its QR iteration fails.
   subroutine find_poles(packed, options, x, kt, loss, values)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      real(dp), intent(inout), contiguous :: x(:, :), kt(:, :)
      real(dp), intent(in) :: loss
      complex(dp), intent(out) :: values(:)
      type(riccati_problem) :: p
      type(diagonal_scaling) :: scaling
      type(schur_form) :: form
      logical :: ok, is_scaled

      values = complex_nan
      is_scaled = .false.
      ok = .false.
      if (loss <= harmless_loss) call take_from_rounded_loop()
      if (.not. ok) call go_on_with_its_form()
      if (ok) return
      call scale_once()
      call take_from_exact_loop(p, x, kt, options%embedded, scaling%time, values, ok)
      if (ok) return
      if (.not. (options%has_selection .or. (options%anti .and. options%discrete))) then
         call take_from_pencil(p, options, scaling%time, values)
      end if
      if (values(1) /= values(1)) call take_from_rounded_loop()

   contains

      subroutine take_from_rounded_loop()
         ! A matrix of a size between this and its inverse needs no more than its own balancing.
         real(dp), parameter :: moderate = 1e50_dp
         real(dp), allocatable :: loop(:, :)

         if (options%has_e) call scale_once()
         if (.not. is_scaled) call unpack_problem(packed, options, p)
         loop = p%a + loop_change(p, x, kt)
         if (.not. (frobenius(loop) < moderate .and. frobenius(loop) > 1/moderate)) then
            call scale_once()
            loop = p%a + loop_change(p, x, kt)
         end if
         call decompose(loop, p%e, .false., form, ok, options%embedded)
         if (.not. ok) return
         ok = .not. any(doubtful_poles(form%values, form%noise, loss, p%discrete))
         values = form%values
         if (is_scaled) values = unscaled_poles(values, scaling%time)
      end subroutine take_from_rounded_loop

      !> With its vectors, that form serves for a second look.
      subroutine go_on_with_its_form()
         integer :: none(options%n)

         call add_vectors(form, ok)
         if (.not. ok) return
         if (.not. is_scaled) then
            call scale_once()
            none = 0
            call rescale(form%right, -scaling%column, none)
            call rescale(form%left, scaling%column, none)
            form%s = scale(form%s, scaling%time)
            form%values = unscaled_poles(form%values, -scaling%time)
            form%noise = scale(form%noise, scaling%time)
         end if
         call look_again(p, x, kt, doubtful_poles(form%values, form%noise, loss, p%discrete, &
                                                  form%s), form, ok)
         if (ok) values = unscaled_poles(form%values, scaling%time)
      end subroutine go_on_with_its_form

      subroutine scale_once()
         if (is_scaled) return
         is_scaled = .true.
         call load_scaled(packed, options, .true., p, scaling)
         call scale_solution(x, scaling)
         call rescale(kt, scaling%column + scaling%time/2, -scaling%input)
      end subroutine scale_once
   end subroutine find_poles

   !> The eigenvalues of the loop that the rounded X and K' close, formed without rounding. Unless
   !> they are `ok`, they replace only `values` that are NaN.
   subroutine take_from_exact_loop(p, x, kt, embedded, time, values, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      logical, intent(in) :: embedded
      integer, intent(in) :: time
      complex(dp), intent(inout) :: values(:)
      logical, intent(out) :: ok
      real(dp), allocatable :: loop(:, :, :)
      type(schur_form) :: form

      call form_exact_loop(p, x, kt, loop, ok)
      if (ok) call decompose(loop(:, :, 1), vectors=.true., form=form, ok=ok, embedded=embedded, &
                             is_balanced=.true.)
      if (.not. ok) return
      call correct_poles(p, x, kt, loop, spread(.true., 1, p%n), form, ok)
      if (ok .or. values(1) /= values(1)) values = unscaled_poles(form%values, time)
   end subroutine take_from_exact_loop

   !> E^-1 (A - BK) in two limbs.
   subroutine form_exact_loop(p, x, kt, loop, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      real(dp), allocatable, intent(out) :: loop(:, :, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: e_inverse(:, :, :)

      loop = multifold_loop(p, widened(x, 2), widened(kt, 2))
      ok = .true.
      if (.not. allocated(p%e)) return
      e_inverse = widened(p%e, 2)
      call invert_multifold(e_inverse, ok)
      if (ok) loop = multifold_product("NN", e_inverse, loop)
   end subroutine form_exact_loop

   !> `correct_poles`, for the form of any matrix that is near to that loop.
   subroutine look_again(p, x, kt, is_doubtful, form, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :)
      logical, intent(in) :: is_doubtful(:)
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok
      real(dp), allocatable :: loop(:, :, :)

      ok = .not. any(is_doubtful)
      if (ok) return
      call form_exact_loop(p, x, kt, loop, ok)
      if (ok) call correct_poles(p, x, kt, loop, is_doubtful, form, ok)
   end subroutine look_again

   !> Corrects the doubtful eigenvalues of the form to those of the exact `loop`. They are `ok` if
   !> they are accurate, and the last bits of X and K' move none of them by much.
   subroutine correct_poles(p, x, kt, loop, is_doubtful, form, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :), kt(:, :), loop(:, :, :)
      logical, intent(in) :: is_doubtful(:)
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok
      type(eigensystem) :: found
      integer, allocatable :: chosen(:)
      integer :: i

      chosen = pack([(i, i=1, p%n)], is_doubtful)
      call correct_eigenvalues(loop, form, chosen, found, ok)
      if (.not. ok) return
      if (allocated(p%e_inverse)) found%left = times("NN", found%left, p%e_inverse)
      call add_last_bits(p%b, transpose(kt), found%right)
      if (allocated(p%e)) found%right = times("NN", p%e, found%right)
      if (allocated(p%g)) call add_last_bits(p%g, x, found%right)
      ok = all(found%errors <= accurate_pole*max(abs(found%values), &
                                                 merge(1.0_dp, 0.0_dp, p%discrete)))
      form%values(chosen) = found%values

   contains

      !> For the term `exact` times `rounded` of the loop.
      subroutine add_last_bits(exact, rounded, vectors)
         real(dp), intent(in), contiguous :: exact(:, :), rounded(:, :), vectors(:, :)

         associate (into => modulus(complex_columns(times("TT", exact, found%left), found%pairs)), &
                    seen => modulus(complex_columns(vectors, found%pairs)))
            found%errors = found%errors + epsilon(x)/2*sum(into*times("NN", abs(rounded), seen), 1)
         end associate
      end subroutine add_last_bits
   end subroutine correct_poles

   !> The wanted half of the eigenvalues of the scaled problem's pencil. `values` stay as they are
   !> if those cannot be told from the others.
   subroutine take_from_pencil(p, options, time, values)
      type(riccati_problem), intent(in) :: p
      type(request), intent(in) :: options
      integer, intent(in) :: time
      complex(dp), intent(inout) :: values(:)
      ! Two limbs lose the fast poles of the cheapest control, and may split a multiple pole.
      integer, parameter :: precisions(2) = [2, 4]
      complex(dp), allocatable :: found(:)
      integer :: k, i
      logical :: ok

      do k = 1, size(precisions)
         call eigenvalues_from_both_ends(p, precisions(k), options%embedded, found, ok)
         if (.not. ok) cycle
         found = pack(found, merge(-1, 1, options%anti)*real(found, dp) < 0)
         if (size(found) /= size(values)) cycle
         if (p%discrete) values = (1 + found)/(1 - found)
         if (.not. p%discrete) values = unscaled_poles(1/found, time)
         if (.not. any([(may_be_defective(values(i), values(:i - 1), p%discrete), &
                         i=2, size(values))])) return
      end do
   end subroutine take_from_pencil

   !> The eigenvalues of the W of `reduced_pencil`. Those that are small beside its norm are taken
   !> from its inverse, where they are large. Not `ok` if so many limbs leave too few digits.
   subroutine eigenvalues_from_both_ends(p, limbs, embedded, values, ok)
      type(riccati_problem), intent(in) :: p
      integer, intent(in) :: limbs
      logical, intent(in) :: embedded
      complex(dp), allocatable, intent(out) :: values(:)
      logical, intent(out) :: ok
      ! A relative noise that is left as it is, and a ratio of moduli that is never split.
      real(dp), parameter :: harmless = 1e-13_dp, same = 1.01_dp
      type(schur_form) :: direct, inverted
      real(dp) :: middle

      call find_spectrum(.false., direct)
      if (.not. ok) return
      values = direct%values
      if (all(epsilon(same)*maxval(abs(values)) <= harmless*abs(values))) return
      call find_spectrum(.true., inverted)
      if (.not. ok) return
      associate (largest => maxval(abs(values)), fastest => maxval(abs(inverted%values)))
         ok = largest*fastest*epsilon(same)**limbs <= harmless**(1.5_dp)
         middle = sqrt(largest)/sqrt(fastest)
      end associate
      do while (any(abs(values) > middle/same .and. abs(values) < middle*same))
         middle = middle*same
      end do
      values = [pack(values, abs(values) >= middle), &
                1/pack(inverted%values, abs(inverted%values)*middle > 1)]
      ok = ok .and. size(values) == 2*p%n

   contains

      subroutine find_spectrum(is_inverted, form)
         logical, intent(in) :: is_inverted
         type(schur_form), intent(out) :: form
         real(dp), allocatable :: w(:, :, :)
         integer :: order(2*p%n), i

         call reduced_pencil(p, limbs, is_inverted, w, ok)
         if (.not. ok) return
         if (embedded) then
            ! W has four embedded blocks. This makes it one embedding.
            associate (h => p%n/2)
               order = [(i, i=1, h), (i, i=2*h + 1, 3*h), (i, i=h + 1, 2*h), (i, i=3*h + 1, 4*h)]
            end associate
            w = w(order, order, :)
         end if
         call decompose_rebased(w, embedded=embedded, form=form, ok=ok)
      end subroutine find_spectrum
   end subroutine eigenvalues_from_both_ends
end module pole_finding
